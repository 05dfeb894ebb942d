"""The work of all agents against their number, a model of time against ranks, and a check of that model.

It draws mpidict-runs/scaling.png. Exits with status 1 if a target is missed.
"""

import argparse
import json
import math
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mpidict
from benchmarks.common import CORES, coder_of, images, on_ranks, patches, show, timed
from mpidict.coding.distributed.relay import TRAILER
from mpidict.coding.problem import Batch, SolverSettings
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Layout, Network
from mpidict.network.ranks import Ranks
from tests.references import decibels

FIGURE = Path("mpidict-runs/scaling.png")
PENALTY, DECIBELS = ElasticNet(45, 0.1), 40
AGENTS, SOLVERS = (2, 4, 16, 64, 196), ("relay", "admm")
TARGETS = {2: 2.2, 16: 6, 196: 25}  # for relay on the smallest dictionary
TCP = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "tcp,self", "OMPI_MCA_btl_tcp_if_include": "lo"}
TRANSPORTS = {"shared memory": {}, "TCP on loopback": TCP}


@dataclass(frozen=True)
class Shape:
    """Atoms are learned from `train` patches of `side`×`side`. `samples` are timed, or fewer of `admm`."""

    atoms: int
    side: int
    train: int
    samples: int


SHAPES = [Shape(196, 10, 200_000, 4096), Shape(2048, 16, 40_000, 512), Shape(16384, 16, 4096, 64)]


@dataclass(frozen=True)
class Work:
    """For a sample, `seconds` of all agents and the `mean_rounds` that it takes part in; `rounds` of its batch."""

    tol: float
    seconds: float
    multiple: float
    mean_rounds: float
    rounds: int
    degree: float
    batch: int


def make_case(shape, pictures):
    """The reference is one agent in float64 at a tolerance of 10⁻⁹, which the tests hold against SciPy."""
    train = patches(pictures[:300], max(shape.train, shape.atoms), shape.side, 0)
    model = mpidict.DictionaryLearning(shape.atoms, alpha=45, max_iter=1, batch_size=512, dict_init=None)
    if shape.train < shape.atoms:  # atoms start as samples, and one pass over as many would take minutes
        model.set_params(dict_init=train).partial_fit(train[: shape.train])
    else:
        model.fit(train)
    samples = patches(pictures[300:], 16 * shape.samples, shape.side, 1, sigma=25)
    exact = mpidict.sparse_encode(
        samples[: shape.samples].astype(float), model.components_, 45, 0.1, tol=1e-9
    )
    return {"atoms": model.components_, "samples": samples, "exact": exact}


def tuned(case, network, solver, count):
    """A coder at about the loosest tolerance that brings codes and duals within DECIBELS, and its coding."""
    samples, exact = case["samples"][:count], case["exact"][:count]
    tol, best = 1e-3, None
    for attempt in range(12):
        coder = coder_of(case["atoms"], network, Loss(), PENALTY, SolverSettings(solver, tol))
        sizes, exchange = [], network.exchange
        network.exchange = lambda values, sizes=sizes, exchange=exchange: (
            sizes.append(values.shape[1]) or exchange(values)
        )
        coding = coder.code(Batch(samples))
        del network.exchange
        codes, duals = coder.dictionary.columns(coding.codes), coding.duals[0]
        margin = min(decibels(codes, exact), decibels(duals, samples - exact @ case["atoms"])) - DECIBELS
        if margin >= 0 and (best is None or tol > best[0].settings.tol):
            mean_rounds = (
                sum(sizes) / count if solver == "admm" else 1 + sum(share for _, share in coding.errors)
            )
            best = coder, coding.rounds, mean_rounds
        if best and (0 <= margin < 0.7 or attempt >= 3):
            return best
        tol *= 10 ** ((margin - 0.3) / 26)
    sys.exit(f"{solver} did not reach {DECIBELS} dB")


def cpu_seconds(coder, samples):
    began = time.thread_time()
    coder.code(Batch(samples))
    return (time.thread_time() - began) / len(samples)


def measure_work(case):
    """One thread runs all the agents. Each timing alternates with one agent's, and the median ratio is kept."""
    count, works = len(case["exact"]), {}
    with Network(Ranks(), Layout(1, threads=1)) as alone:
        one, *_ = tuned(case, alone, "auto", count)
        seconds = float(np.median([cpu_seconds(one, case["samples"][:count]) for _ in range(5)]))
        works["one", 1] = Work(one.settings.tol, seconds, 1.0, 0, 0, 0, one.batch_size())
        for solver in SOLVERS:
            for agents in AGENTS:
                some = count if solver == "relay" else max(16, count // max(1, agents // 4))
                with Network(Ranks(), Layout(agents, threads=1)) as network:
                    coder, rounds, mean_rounds = tuned(case, network, solver, some)
                    samples, repeats = (
                        case["samples"][:some],
                        9 if case["atoms"].size < 10**5 and solver == "relay" else 2,
                    )
                    ratio = float(
                        np.median(
                            [cpu_seconds(coder, samples) / cpu_seconds(one, samples) for _ in range(repeats)]
                        )
                    )
                    degree = len(network.graph.sources) / agents - 1
                    works[solver, agents] = Work(
                        coder.settings.tol,
                        ratio * seconds,
                        ratio,
                        mean_rounds,
                        rounds,
                        degree,
                        coder.batch_size(),
                    )
    return works


def show_work(cases, works):
    show(
        "Atoms × features",
        "One agent, µs",
        "Solver",
        *(f"{agents} agents" for agents in AGENTS),
        heading=True,
    )
    for case, work in zip(cases, works, strict=True):
        for solver in SOLVERS:
            cells = (
                f"{w.multiple:.{2 if w.multiple < 10 else 0}f}× ({w.mean_rounds:.0f}, {w.rounds})"
                for w in (work[solver, n] for n in AGENTS)
            )
            show(
                "{} × {}".format(*case["atoms"].shape),
                f"{1e6 * work['one', 1].seconds:.1f}",
                f"`{solver}`",
                *cells,
            )
    print(f"Targets for relay on the first: {TARGETS}")
    return all(works[0]["relay", agents].multiple <= most for agents, most in TARGETS.items())


def worker(path, tasks):
    """Seconds for each task: a bare exchange of so many bytes, or a batch by (solver, tol or rounds, size)."""
    from mpi4py import MPI

    world, case, results = Ranks(MPI.COMM_WORLD), dict(np.load(path)), []
    for solver, stopping, size in tasks:
        with Network(world, Layout(threads=1, replicas=world.size if solver == "auto" else 1)) as network:
            if solver:
                coder = coder_of(case["atoms"], network, Loss(), PENALTY, SolverSettings(solver, **stopping))
                argument, work = (
                    Batch(case["samples"][:size][network.across_replicas.share(size)]),
                    coder.code,
                )
            else:
                argument, work = np.ones((1, size // 4), np.float32), network.exchange
            runs = [
                timed(lambda w=work, a=argument: (w(a), world.max(0)))[0]
                for _ in range(4 if size < 10**5 and solver else 40)
            ]
            results.append(
                float(np.median(runs[1:])) / (network.rounds / len(runs) if "rounds" in stopping else 1)
            )
    if world.is_root:
        print(json.dumps(results))


def measure(case, ranks, tasks, variables):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "case.npz"), **case)
        return on_ranks(ranks, "benchmarks.scale", "--worker", path, json.dumps(tasks), **variables)


def fit_link(case, variables):
    """On 2 ranks: the seconds of a hop and of a round that carry next to nothing, and the seconds a byte."""
    sizes = [2**17, 2**18, 2**19, 2**20, 2**21]
    tasks = [
        ("relay", {"rounds": 50}, 2),
        ("admm", {"rounds": 200}, 1),
        *((None, {}, size) for size in sizes),
    ]
    hop, round_, *exchanges = measure(case, 2, tasks, variables)
    return {"relay": hop, "admm": round_, "byte": float(np.polyfit(sizes, exchanges, 1)[0])}


def model(work, solver, ranks, link, n_features, batch):
    """Seconds for a sample, with a core for each rank. See docs/scaling.md."""
    if solver == "replicas":
        return work["one", 1].seconds / ranks
    own = work[solver, ranks]
    if solver == "relay":
        messages, sent = (own.rounds + 1) * ranks, (own.mean_rounds + 1) * 4 * (n_features + TRAILER)
    else:
        tests = math.log2(ranks) / math.ceil(math.sqrt(ranks) / 2)
        messages, sent = (
            own.rounds * (1 + (own.degree - 1 + tests) / 4),
            own.mean_rounds * own.degree * 4 * n_features,
        )
    return own.seconds / ranks + sent * link["byte"] + messages * link[solver] / batch


def check(cases, works, links):
    """Real coding, to which nothing was fitted. Ranks beyond the cores multiply the model's time. Returns the runs."""
    show(
        "Atoms",
        "Ranks",
        "Transport",
        "Layout",
        "Model, µs a sample",
        "Measured",
        "Model's error",
        heading=True,
    )
    points = []
    for case, work in zip(cases[:2], works, strict=False):
        for ranks, transport in ((2, "shared memory"), (2, "TCP on loopback"), (4, "TCP on loopback")):
            tasks = {"replicas": ("auto", {"tol": work["one", 1].tol}, len(case["samples"]) // 4)}
            for solver in SOLVERS:
                own = work[solver, ranks]
                tasks[solver] = (solver, {"tol": own.tol}, min(own.batch, len(case["samples"]) // 4))
            seconds = measure(case, ranks, list(tasks.values()), TRANSPORTS[transport])
            for (solver, (*_, batch)), measured in zip(tasks.items(), seconds, strict=True):
                modelled = model(work, solver, ranks, links[transport], case["atoms"].shape[1], batch) * max(
                    1, ranks / CORES
                )
                times = (f"{1e6 * value:.1f}" for value in (modelled, measured / batch))
                show(
                    len(case["atoms"]),
                    ranks,
                    transport,
                    f"`{solver}`",
                    *times,
                    f"{modelled * batch / measured - 1:+.0%}",
                )
                if (ranks, transport) == (2, "shared memory"):
                    points.append((len(case["atoms"]), solver, measured / batch))
    return points


def draw(cases, works, link, points):
    from mpidict.tasks.figures import report

    FIGURE.parent.mkdir(exist_ok=True)
    colours, counts = {"admm": "C3", "relay": "C0", "replicas": "C2"}, [1, *AGENTS]
    with report(FIGURE, "Coding to 40 dB, with a core for each rank", (11, 4)) as figure:
        for axes, case, work in zip(figure.subplots(1, len(cases)), cases, works, strict=True):
            (n_atoms, n_features), alone = case["atoms"].shape, work["one", 1].seconds
            for solver, colour in colours.items():
                batches = [work.get((solver, n), work["one", 1]).batch for n in AGENTS]
                seconds = [alone] + [
                    model(work, solver, n, link, n_features, b) for n, b in zip(AGENTS, batches, strict=True)
                ]
                axes.loglog(counts, 1e6 * np.array(seconds), "--", color=colour, label=f"{solver}, modelled")
            for solver, seconds in [
                (solver, seconds) for atoms, solver, seconds in points if atoms == n_atoms
            ]:
                axes.loglog(2, 1e6 * seconds, "o", color=colours[solver])
            axes.loglog(1, 1e6 * alone, "ko", label="measured")
            axes.set(title=f"{n_atoms} atoms of {n_features} features", xlabel="ranks", xticks=counts)
            axes.minorticks_off()
        figure.axes[0].set_ylabel("µs a sample")
        figure.axes[0].legend()
    print(f"\nThe figure is {FIGURE}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--shapes", type=int, default=len(SHAPES), choices=(2, 3), help="how many dictionaries"
    )
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        return worker(arguments.worker[0], json.loads(arguments.worker[1]))
    pictures = images("Train400")
    cases = [make_case(shape, pictures) for shape in SHAPES[: arguments.shapes]]
    works = [measure_work(case) for case in cases]
    met = show_work(cases, works)
    links = {name: fit_link(cases[0], variables) for name, variables in TRANSPORTS.items()}
    show("Transport", "A hop of `relay`, µs", "A round of `admm`, µs", "Bandwidth, GB/s", heading=True)
    for name, link in links.items():
        show(name, *(f"{1e6 * link[solver]:.0f}" for solver in SOLVERS), f"{1e-9 / link['byte']:.1f}")
    draw(cases, works, links["shared memory"], check(cases, works, links))
    return None if met else "missed a target for the work of all agents"


if __name__ == "__main__":
    sys.exit(main())
