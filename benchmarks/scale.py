"""Rounds, bytes and time against agents and graph; a model of a round's time, its check, and a projection."""

import argparse
import json
import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import CORES, coder_of, images, on_ranks, patches, show, timed
from mpidict.coding.problem import Batch, SolverSettings
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Layout, Network
from mpidict.network.ranks import Ranks

PENALTY, BATCH, FEATURES = ElasticNet(45, 0.1), 256, 100
GRAPHS = {
    2: ["complete"],
    4: ["complete"],
    14: ["ring", "regular:6", "random:0.5"],
    49: ["ring", "regular:6", "random:0.5"],
    196: ["ring", "regular:6", "random:0.5"],
}
FITTED_BATCHES, CHECKED = (1, 4, 16, 64, 256, 1024), [("complete", 128), ("ring", 512)]
TCP = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "tcp,self", "OMPI_MCA_btl_tcp_if_include": "lo"}
TIMED_ROUNDS, MOST_ROUNDS = 12, 3000


def rounds_needed(atoms, samples, exact, agents, topology):
    """Until codes and dual are within 40 dB. The count does not depend on the ranks, so one process finds it."""
    from tests.references import decibels

    with Network(Ranks(), Layout(agents, topology, threads=1)) as network:
        coder, coding = coder_of(atoms, network, Loss(), PENALTY, SolverSettings(rounds=1)), None
        dual = samples - exact @ atoms
        for count in range(1, MOST_ROUNDS):
            coding = coder.code(Batch(samples), coding)
            if (
                min(decibels(coder.dictionary.columns(coding.codes), exact), decibels(coding.duals[0], dual))
                >= 40
            ):
                return count
    return math.inf


def time_round(world, case, agents, topology, batch):
    """Seconds a round, and the bytes that the mean rank sends in one."""
    with Network(world, Layout(agents, topology, threads=1)) as network:
        coder = coder_of(case["atoms"], network, Loss(), PENALTY, SolverSettings(rounds=TIMED_ROUNDS))
        seconds = []
        for _ in range(3 if world.size > 16 else 20):
            world.sum(0)
            began = time.perf_counter()
            coder.code(Batch(case["samples"][:batch]))
            seconds.append(float(world.max(time.perf_counter() - began)))
        return float(np.median(seconds)) / TIMED_ROUNDS, float(
            world.sum(network.bytes_sent)
        ) / world.size / network.rounds


def time_exchange(world, batch):
    with Network(world, Layout()) as network:
        values = np.ones((1, batch, FEATURES), np.float32)
        return timed(lambda: [network.exchange(values) for _ in range(50)], 8)[0] / 50


def worker(path, tasks):
    from mpi4py import MPI

    world, case = Ranks(MPI.COMM_WORLD), dict(np.load(path))
    results = [
        time_round(world, case, None, name, batch) if name else time_exchange(world, batch)
        for name, batch in tasks
    ]
    if world.is_root:
        print(json.dumps(results))


def measure(path, ranks, tasks, **variables):
    return on_ranks(ranks, "benchmarks.scale", "--worker", path, json.dumps(tasks), **variables)


def against_agents(path, case, most):
    from tests.references import exact_codes

    few = case["samples"][:16]
    exact, counts = exact_codes(few, case["atoms"], 45, 0.1), {}
    show(
        "Ranks",
        "Graph",
        "Rounds to 40 dB",
        "kB a rank and round",
        "ms a round",
        "Seconds a batch",
        heading=True,
    )
    for agents, graphs in GRAPHS.items():
        if agents > most:
            break
        for name, (seconds, sent) in zip(
            graphs, measure(path, agents, [(name, BATCH) for name in graphs]), strict=True
        ):
            rounds = rounds_needed(case["atoms"], few, exact, agents, name)
            show(
                agents,
                f"`{name}`",
                rounds,
                round(sent / 1000),
                f"{1000 * seconds:.2f}",
                f"{rounds * seconds:.3g}",
            )
            if name == "regular:6":
                counts[agents] = rounds
    return counts


def fit_links(path):
    """Latency and seconds a byte of one neighbour's exchange, by least relative squares."""
    sizes, fits = 4.0 * FEATURES * np.array(FITTED_BATCHES), {}
    show("Transport, 2 ranks", "Latency, µs", "Bandwidth, GB/s", "Worst misfit", heading=True)
    for name, variables in (("shared memory", {}), ("TCP on loopback", TCP)):
        seconds = np.array(measure(path, 2, [(None, batch) for batch in FITTED_BATCHES], **variables))
        slope, latency = np.polyfit(sizes, seconds, 1, w=1 / seconds)
        misfit = np.abs((latency + slope * sizes) / seconds - 1).max()
        show(name, f"{1e6 * latency:.0f}", f"{1e-9 / slope:.1f}", f"{misfit:.0%}")
        fits[name] = lambda batch, slope=slope, latency=latency: latency + slope * 4 * FEATURES * batch
    return fits["TCP on loopback"]


def check(path, case, link):
    """On one machine an exchange is work for a core, so ranks beyond the cores multiply all of a round."""
    show("4 ranks over TCP", "Batch", "Predicted ms a round", "Measured", heading=True)
    for (name, batch), (seconds, _) in zip(CHECKED, measure(path, 4, CHECKED, **TCP), strict=True):
        own_work = time_round(Ranks(), case, 4, name, batch)[0] / 4
        predicted = 4 / CORES * (own_work + (3 if name == "complete" else 2) * link(batch))
        show(f"`{name}`", batch, f"{1000 * predicted:.2f}", f"{1000 * seconds:.2f}")


def project(case, link, counts):
    """A core a rank, 98 atoms each, on regular:6, over links as fast as the loopback."""
    power, scale = np.polyfit(np.log(list(counts)), np.log(list(counts.values())), 1)
    own_work = time_round(Ranks(), case, 2, "complete", BATCH)[0] / 2
    show(
        f"Projection, not measured: rounds ∝ N^{power:.2f}",
        "Rounds",
        "ms a round",
        "Seconds a batch",
        "MB a rank and batch",
        heading=True,
    )
    for ranks in (1000, 10_000):
        rounds = math.exp(scale) * ranks**power
        seconds = own_work + 6 * link(BATCH) + math.log2(ranks) * link(0) / (math.sqrt(ranks) / 2)
        show(
            f"{ranks:,} ranks",
            round(rounds),
            f"{1000 * seconds:.2f}",
            f"{rounds * seconds:.2f}",
            round(rounds * 6 * 4 * FEATURES * BATCH / 1e6),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, default=196, choices=(49, 196), help="ranks")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        return worker(arguments.worker[0], json.loads(arguments.worker[1]))
    import mpidict

    pictures = images("Train400")
    model = mpidict.DictionaryLearning(196, alpha=45, max_iter=1).fit(patches(pictures[:300], 200_000, 10, 0))
    case = {"atoms": model.components_, "samples": patches(pictures[300:], 512, 10, 1, sigma=25)}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "case.npz"), **case)
        counts = against_agents(path, case, arguments.most)
        link = fit_links(path)
        check(path, case, link)
    return project(case, link, counts)


if __name__ == "__main__":
    sys.exit(main())
