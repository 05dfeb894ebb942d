"""The fault campaign: kill a running job again and again, and check that no saved work is ever lost.

    python -m benchmarks.faults [--kills 100] [--seed 0]

The seed fixes the ranks, victim and delay of each attempt; what is hit then depends on the machine. Linux only.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from mpidict.network.ranks import Ranks
from mpidict.store.reading import Archive
from mpidict.store.writing import PARTIAL
from tests import launching
from tests.restarting import small_run, until

VICTIMS = ("one rank", "one rank", "whole job", "whole job", "launcher")
MOMENTS = ("any", "running", "running", "writing", "writing")
HANG = 60  # seconds within which a job must be gone after a kill
TOLERANCE = 1e-3  # grey levels, against noise of 20; other numbers of ranks may round differently


def members(session: int) -> list[int]:
    """The live processes of a session that this campaign started."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            state, _, _, theirs = (entry / "stat").read_text().rpartition(")")[2].split()[:4]
            if int(theirs) == session and state != "Z":
                found.append(int(entry.name))
    return sorted(found)


def kill(pids: list[int]) -> None:
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


class Run:
    """One run directory, which any number of jobs work on in turn."""

    def __init__(self, folder: Path, name: str) -> None:
        self.path, self.output, self.log = folder / name, folder / f"{name}.npy", folder / f"{name}.log"
        # Many short steps, each of them saved.
        cheap = ("--checkpoint-every", 0, "--rounds", 2, "--train-patches", 4096)
        self._arguments = small_run(folder, name, *cheap, side=80)

    def start(self, ranks: int) -> subprocess.Popen:
        # A killed launcher cannot clear up its shared memory, so that goes where we can.
        scratch = str(self.path.parent)
        variables = {"TMPDIR": scratch, "OMPI_MCA_btl_vader_backing_directory": scratch}
        variables["OMPI_MCA_odls_base_sigkill_timeout"] = "0"  # spares each attempt two idle seconds
        with self.log.open("w") as log:
            return subprocess.Popen(
                launching.command(["-m", "mpidict", *self._arguments], ranks),
                env=launching.environment(**variables),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def half_written(self) -> set[str]:
        names = os.listdir(self.path) if self.path.exists() else []
        return {name for name in names if name.endswith(PARTIAL)}

    def saved(self) -> tuple[float, str]:
        """The progress and phase of the newest file. Every file must be whole: a kill may damage none."""
        names = ("result.h5", "checkpoint.h5", "checkpoint.previous.h5")
        whole = [Archive(self.path / name, Ranks()).values for name in names if (self.path / name).exists()]
        if not whole:
            return -1, "before the first checkpoint"
        newest = whole[0]
        phase = "delivering" if newest["finished"] else "coding" if "sweep" in newest else "learning"
        return newest["run"]["progress"], phase


def await_moment(run: Run, job: subprocess.Popen, moment: str, chance: float, span: float) -> None:
    """`chance` is from 0 to 1, and `span` is how long an unbroken job takes."""
    if moment == "any":
        with suppress(subprocess.TimeoutExpired):
            job.wait(chance * span)
        return
    seen, wanted = run.half_written(), 1 + int(3 * chance)
    deadline = time.monotonic() + launching.TIMEOUT
    while wanted > 0 and job.poll() is None:
        assert time.monotonic() < deadline, "a restarted job hangs"
        fresh = run.half_written() - seen
        seen, wanted = seen | fresh, wanted - len(fresh)
        time.sleep(0.003)
    time.sleep((3 * chance % 1) * (0.003 if moment == "writing" else 0.1))


def attempt(run: Run, draw: random.Random, span: float, tally: Counter) -> bool:
    """Start the run and try to kill it. Returns whether it completed first."""
    ranks, victim, moment = draw.randint(1, 4), draw.choice(VICTIMS), draw.choice(MOMENTS)
    chance, which = draw.random(), draw.randrange(ranks)
    (before, _), stale = run.saved(), run.half_written()
    job = run.start(ranks)
    try:
        await_moment(run, job, moment, chance, span)
        workers = [pid for pid in members(job.pid) if pid != job.pid]
        targets = {"one rank": workers[which:][:1], "whole job": [*workers, job.pid], "launcher": [job.pid]}
        struck = targets[victim] if job.poll() is None else []
        kill(struck)
        until(lambda: not members(job.pid), f"the job to end after a kill of {victim} of {ranks}", HANG)
    finally:
        kill(members(job.pid))
        status = job.wait()
    (after, phase), log = run.saved(), run.log.read_text()
    assert after >= before, f"progress fell from {before} to {after}"
    assert status == 0 or struck, f"a restart failed:\n{log}"
    assert before < 0 or "starting on" not in log, f"a restart began from nothing:\n{log}"
    if status:
        tally.update(["kills", f"victim: {victim}", f"ranks: {ranks}", f"phase: {phase}"])
        tally["in mid-write"] += bool(run.half_written() - stale)
    return status == 0


def complete(run: Run, ranks: int) -> float:
    began, job = time.monotonic(), run.start(ranks)
    try:
        assert job.wait(launching.TIMEOUT) == 0, run.log.read_text()
    finally:
        kill(members(job.pid))
    return time.monotonic() - began


def campaign(folder: Path, kills: int, seed: int) -> dict[str, float]:
    draw, tally, worst = random.Random(seed), Counter(), 0.0
    unbroken = Run(folder, "unbroken")
    span = complete(unbroken, 2)
    while tally["kills"] < kills:
        run = Run(folder, f"run-{tally['runs completed']}")
        while not attempt(run, draw, span, tally):
            if tally["kills"] == kills:
                complete(run, draw.randint(1, 4))
                break
        worst = max(worst, float(np.abs(np.load(run.output) - np.load(unbroken.output)).max()))
        assert worst <= TOLERANCE, f"{run.output} is off by {worst}"
        tally["runs completed"] += 1
    return dict(sorted(tally.items())) | {"largest difference": worst}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the job in hand is ended too
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(campaign(Path(scratch), arguments.kills, arguments.seed), indent=2))
