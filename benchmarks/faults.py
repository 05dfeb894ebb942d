"""The fault campaign: kill every computing command again and again, and check that no saved work is ever lost.

    python -m benchmarks.faults [WORD ...] [--kills 320] [--seed 0] [--nodes 1]

The seed fixes the nodes, victim and delay of each attempt; what is hit then depends on the machine. It needs
Linux, and for two nodes root and Open MPI.
"""

import argparse
import os
import random
import secrets
import signal
import subprocess
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from benchmarks.common import show
from mpidict.network.launch import launcher
from mpidict.network.ranks import Ranks
from mpidict.store.reading import Archive
from mpidict.store.rundir import RECEIPTS, RunDirectory
from mpidict.store.shared_output import PARTIAL
from tests import launching, small_runs
from tests.restarting import until

VICTIMS = ("one rank", "one rank", "one node", "whole job", "launcher")
MOMENTS = ("any", "running", "running", "writing", "writing")
PHASES = ("before the first checkpoint", "computing", "after the last step")
HANG = 60  # seconds within which a job must be gone after a kill
_MARK = "MPIDICT_FAULTS_JOB"
SIDE_BY_SIDE = 3  # jobs; much of an attempt is spent waiting for the launcher


@dataclass(frozen=True)
class Scenario:
    """A command with options, and the numbers of ranks that its attempts draw from."""

    command: str
    options: str
    ranks: tuple[int, ...] = (2,)

    @property
    def tolerance(self) -> float:
        """As a share of the output's largest value. Other numbers of ranks may round differently."""
        return 0 if len(self.ranks) == 1 else 4e-6


SCENARIOS = [
    Scenario("denoise", "--solver relay", (3,)),
    Scenario("denoise", "--solver admm --agents 12 --rounds 2", (1, 2, 3, 4)),
    Scenario("denoise", "--replicas 2"),
    # So many ranks form replicas of their own accord, and an odd number makes them unequal.
    Scenario("denoise", "--solver auto", (11,)),
    Scenario("learn", "--solver relay"),
    Scenario("learn", "--solver admm"),
    Scenario("learn", "--replicas 2", (4,)),
    Scenario("encode", "--solver relay"),
    Scenario("encode", "--solver admm"),
    Scenario("encode", "--replicas 2"),
    Scenario("novelty", "--solver admm"),
    Scenario("bicluster", "--solver relay"),
    Scenario("bicluster", "--solver admm"),
    Scenario("bicluster", "--replicas 2"),
    Scenario("classify", "--method d4l --atoms 4"),
    Scenario("classify", "--method linear"),
]


class Job:
    """One launch. Its processes are known by a mark in their environment, as a node's daemon leaves the session."""

    def __init__(self, process: subprocess.Popen, mark: str) -> None:
        self.process, self._mark = process, mark

    def members(self) -> dict[int, int | None]:
        """The live processes, each with its rank if it is one."""
        found = {
            pid: launcher(variables) for pid, variables in launching.processes_with(_MARK, self._mark).items()
        }
        return {pid: started[2] if started else None for pid, started in found.items()}

    def targets(self, victim: str, rank: int) -> list[int]:
        members = self.members()
        chosen = [pid for pid, theirs in members.items() if theirs == rank]
        if victim == "one node":
            nodes = {_node_of(pid) for pid in chosen} - {None}
            return [pid for pid in members if _node_of(pid) in nodes]
        return {"one rank": chosen, "whole job": list(members), "launcher": [self.process.pid]}[victim]


def _node_of(pid: int) -> str | None:
    with suppress(OSError):
        return os.readlink(f"/proc/{pid}/ns/uts")
    return None


class Run:
    """One run directory, which any number of jobs work on in turn. Each saves after every step."""

    def __init__(self, scenario: Scenario, inputs: Path, path: Path) -> None:
        self.scenario, self.directory, self.log = (
            scenario,
            RunDirectory(path, Ranks()),
            path.with_suffix(".log"),
        )
        self._arguments = [*small_runs.arguments(scenario.command, inputs, path), *scenario.options.split()]

    @contextmanager
    def job(self, ranks: int, nodes: int, saving: bool = True):
        # A killed launcher cannot clear up its shared memory, so that goes where we can.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, self.log.open("w") as log:
            variables = {"TMPDIR": scratch, "OMPI_MCA_btl_vader_backing_directory": scratch}
            variables["OMPI_MCA_odls_base_sigkill_timeout"] = "0"  # spares each attempt two idle seconds
            variables["OMPI_MCA_pml"] = "ob1"  # and the search for fast networks
            mark = variables[_MARK] = secrets.token_hex(8)
            words = ["-m", "mpidict", *self._arguments, *["--checkpoint-every", 0] * saving]
            process = subprocess.Popen(
                launching.command(words, ranks, nodes),
                env=launching.environment(**variables),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
            job = Job(process, mark)
            try:
                yield job
            finally:
                launching.kill(job.members())
                process.kill()
                process.wait()

    def complete(self, ranks: int) -> float:
        """Returns the seconds that it took."""
        began, resuming = time.monotonic(), self.saved() >= 0
        with self.job(ranks, 1, saving=False) as job:
            assert job.process.wait(launching.TIMEOUT) == 0, self.log.read_text()
        assert not (resuming and "starting on" in self.log.read_text()), "a restart began from nothing"
        return time.monotonic() - began

    def half_written(self) -> set[str]:
        names = os.listdir(self.directory.path) if self.directory.path.exists() else []
        return {name for name in names if name.endswith(PARTIAL) and ".h5." in name}

    def leftovers(self) -> list[Path]:
        """Hidden files and folders that a job needs only while it lives, in the run directory and beside the output."""
        path = self.directory.path
        hidden = [*path.rglob(".*"), *path.parent.glob(f".{path.name}[.-]*")]
        return [one for one in hidden if one.name not in (self.directory.spool.name, RECEIPTS)]

    def saved(self) -> float:
        """The progress of the newest file, or −1. Every file must be whole: a kill may damage none."""
        whole = [Archive(path, Ranks()).values for path in self.directory.states if path.exists()]
        return whole[0]["run"]["progress"] if whole else -1


def await_moment(run: Run, job: subprocess.Popen, moment: str, chance: float, span: float) -> None:
    """`chance` is from 0 to 1, and `span` is how long an unbroken job takes."""
    if moment == "any":
        with suppress(subprocess.TimeoutExpired):
            job.wait(0.5 * chance * span)
    elif moment == "delivering":
        until(lambda: job.poll() is not None or run.directory.result.exists(), "the result", pause=0.003)
        time.sleep(0.5 * chance**3)  # the output is written first, and soon; the report takes the rest
    else:
        seen, wanted = run.half_written(), 1 + int(3 * chance)
        deadline = time.monotonic() + launching.TIMEOUT
        while wanted > 0 and job.poll() is None:
            assert time.monotonic() < deadline, "a restarted job hangs"
            fresh = run.half_written() - seen
            seen, wanted = seen | fresh, wanted - len(fresh)
            time.sleep(0.003)
        time.sleep((3 * chance % 1) * (0.003 if moment == "writing" else 0.1))


def attempt(run: Run, draw: random.Random, nodes: int, moment: str, span: float, tally: Counter) -> bool:
    """Start the run and try to kill it. Returns whether it completed first."""
    ranks = draw.choice([count for count in run.scenario.ranks if count >= nodes])
    victim = draw.choice([victim for victim in VICTIMS if nodes > 1 or victim != "one node"])
    before, stale = run.saved(), run.half_written()
    with run.job(ranks, nodes, saving=moment != "delivering") as job:
        await_moment(run, job.process, moment, draw.random(), span)
        rank = draw.randrange(ranks)
        # At an early moment the victim may not have been started yet.
        until(lambda: job.process.poll() is not None or job.targets(victim, rank), "the victim", pause=0.01)
        launching.kill(struck := job.targets(victim, rank) if job.process.poll() is None else [])
        until(
            lambda: job.process.poll() is not None and not job.members(),
            f"the end of {run.scenario} after a kill of {victim}, on {ranks} ranks and {nodes} nodes",
            HANG,
        )
    status, after, log = job.process.returncode, run.saved(), run.log.read_text()
    assert after >= before, f"progress fell from {before} to {after}"
    assert status == 0 or struck, f"a restart failed:\n{log}"
    assert before < 0 or "starting on" not in log, f"a restart began from nothing:\n{log}"
    if status:
        tally.update(["kills", f"nodes: {nodes}", victim, PHASES[(after >= 0) + (after == 1)]])
        tally["in mid-write"] += bool(run.half_written() - stale)
    return status == 0


def campaign(scenario: Scenario, inputs: Path, kills: int, seed: int, nodes: int, stop: Event) -> Counter:
    """Kill one scenario `kills` times, on one node and on `nodes` by turns, and compare every run that completes."""
    draw, tally = random.Random(f"{seed} {scenario}"), Counter()
    folder = Path(tempfile.mkdtemp(dir=inputs))
    unbroken = Run(scenario, inputs, folder / "unbroken")
    span = unbroken.complete(draw.choice(scenario.ranks))
    while tally["kills"] < kills:
        run, completed = Run(scenario, inputs, folder / f"run-{tally['runs']}"), False
        while not completed and tally["kills"] < kills:
            assert not stop.is_set(), "the campaign was stopped"
            moment = "delivering" if tally["kills"] == kills - 1 else draw.choice(MOMENTS)
            completed = attempt(run, draw, 1 + tally["kills"] % nodes, moment, span, tally)
        if not completed:
            run.complete(draw.choice(scenario.ranks))
        gap = small_runs.difference(scenario.command, run.directory.path, unbroken.directory.path)
        assert gap <= scenario.tolerance, f"the output of {scenario} is off by {gap} of its largest value"
        assert not (left := run.leftovers()), f"{scenario} left {left}"
        tally.update({"runs": 1, "identical": int(gap == 0)})
    return tally


def report(tallies: dict[Scenario, Counter]) -> None:
    columns = ("nodes: 1", "nodes: 2", "in mid-write", "runs", "identical")
    headings = ("Kills on one node", "On two", "In mid-write", "Runs completed", "Bit for bit")
    show("Command", "Ranks", *headings, heading=True)
    for scenario, tally in tallies.items():
        ranks = " to ".join(map(str, sorted({min(scenario.ranks), max(scenario.ranks)})))
        show(f"`{scenario.command} {scenario.options}`", ranks, *(tally[name] for name in columns))
    total = sum(tallies.values(), Counter())
    show("all", "", *(total[name] for name in columns))
    victims, phases = (
        ", ".join(f"{total[n]} {n}" for n in dict.fromkeys(names)) for names in (VICTIMS, PHASES)
    )
    print(f"\n{total['kills']} kills. Victims: {victims}. Moments: {phases}.")
    print("No hang, no damaged or leftover file, and no progress lost.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("only", nargs="*", metavar="WORD", help="only scenarios that have one of these words")
    parser.add_argument("--kills", type=int, default=320)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--nodes", type=int, choices=(1, 2), default=1 if os.geteuid() else 2)
    options = parser.parse_args()
    chosen = [
        s
        for s in SCENARIOS
        if not options.only or {s.command, *s.options.replace("--", "").split()} & set(options.only)
    ]
    if not chosen:
        parser.error("no scenario has any of those words")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the jobs in hand are ended too
    stop = Event()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(SIDE_BY_SIDE) as pool:
        small_runs.make_inputs(Path(scratch))
        futures = {
            scenario: pool.submit(campaign, scenario, Path(scratch), kills, options.seed, options.nodes, stop)
            for index, scenario in enumerate(chosen)
            if (kills := len(range(index, options.kills, len(chosen))))
        }
        try:
            for future in as_completed(futures.values()):
                future.result()
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    report({scenario: future.result() for scenario, future in futures.items()})


if __name__ == "__main__":
    main()
