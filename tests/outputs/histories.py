"""Random histories of one folder: runs, repeats, kills, a user's edits, changed inputs, and two jobs at once.

    python -m tests.outputs.histories SEED ...

Each job is a fork of this process, which has loaded all that it needs, and is killed or held up at one of its
operations on files. At a sigma of 0 the right output is the input itself.
"""

import contextlib
import io
import itertools
import os
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import zarr

from mpidict.errors import InputError
from mpidict.store import claims
from mpidict.tasks.denoise import report
from tests.restarting import invoke

INPUTS = ("a.npy", "b.npy")
OUTPUTS = ("out.npy", "out.h5", "out.h5:a", "out.h5:b", "out.zarr", "out.zarr:a", "out.zarr:g/b")
STEPS = 40
_OPERATIONS = ("os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.chmod", "fcntl.flock")
_MOST_OPERATIONS = 60  # of a job


def read(output):
    """The array at an output's name, or None."""
    file, _, name = output.partition(":")
    with contextlib.suppress(OSError, KeyError, ValueError):
        if file.endswith(".h5"):
            with h5py.File(file) as opened:
                return opened[name or "data"][()]
        return np.load(file) if file.endswith(".npy") else zarr.open_array(f"{file}/{name}", mode="r")[...]
    return None


def write(output, array):
    """Write as a user would, into whatever is there."""
    file, _, name = output.partition(":")
    if file.endswith(".npy"):
        np.save(file, array)
    elif file.endswith(".h5"):
        with h5py.File(file, "a") as opened:
            opened.require_dataset(name or "data", array.shape, array.dtype)[...] = array
    elif read(output) is not None:
        zarr.open_array(f"{file}/{name}", mode="r+")[...] = array
    elif name:
        zarr.open_group(file).create_array(name, data=array)
    else:
        zarr.create_array(file, data=array)


def start(source, output, seed, at=0, event=None):
    """Fork a job, to which the `event` happens at that operation. Returns its process number."""
    if pid := os.fork():
        return pid
    numbers = itertools.count()
    sys.addaudithook(lambda name, _: event and name in _OPERATIONS and next(numbers) == at and event())
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            os._exit(invoke(f"denoise {source} -o {output} --seed {seed} --sigma 0 --threads 1".split())[0])
    except InputError:
        os._exit(2)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def finish(pid):
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert status in (0, 2, -signal.SIGKILL), status
    return status


class History:
    """`users` has the arrays that the user has written. `ours` has the input of each output that nobody has touched."""

    def __init__(self, seed, tally):
        self.draw, self.numbers, self.tally = random.Random(seed), np.random.default_rng(seed), tally
        self.users, self.ours, self.last = {}, {}, (INPUTS[0], OUTPUTS[0], 0)
        for source in INPUTS:
            np.save(source, self.array())

    def array(self):
        return self.numbers.integers(1, 200, (8, 8), np.uint8)

    def job(self):
        """Half of the jobs repeat the last."""
        if self.draw.random() < 0.5:
            self.last = self.draw.choice(INPUTS), self.draw.choice(OUTPUTS), self.draw.randrange(2)
        return self.last

    def must_succeed(self, source, output):
        return not os.path.exists(output.partition(":")[0]) or self.ours.get(output) == source

    def ended(self, job, status):
        source, output, _ = job
        self.tally[{0: "written", 2: "refused"}.get(status, "killed")] += 1
        if status == 0:
            np.testing.assert_array_equal(read(output), np.load(source), f"{job} is not whole and current")
        if status != 2:
            # A file that gains a part is no longer as it was written.
            file = output.partition(":")[0]
            for other in [
                one for one in self.ours if one != output and file in (one, output) and one.startswith(file)
            ]:
                del self.ours[other]
        if status == 0:
            self.ours[output] = source

    def run(self):
        must_succeed = self.must_succeed(*(job := self.job())[:2])
        self.ended(job, status := finish(start(*job)))
        assert status == 0 or not must_succeed, f"{job} was refused"
        if status == 0:
            left = [path for path in Path().rglob(".*") if "partial" in path.name or "mpidict" in path.name]
            assert not [path for path in left if len(path.parts) == 1], left

    def kill(self):
        must_succeed, at = self.must_succeed(*(job := self.job())[:2]), self.draw.randrange(_MOST_OPERATIONS)
        self.ended(job, finish(start(*job, at, lambda: os.kill(os.getpid(), signal.SIGKILL))))
        if must_succeed:
            self.ours[job[1]] = job[0]

    def two_at_once(self):
        first, at = self.job(), self.draw.randrange(_MOST_OPERATIONS)
        second = (
            self.draw.choice(INPUTS),
            self.draw.choice([one for one in OUTPUTS if one[:6] == first[1][:6]]),
            2,
        )
        pids = start(*first, at, lambda: time.sleep(0.3)), start(*second)
        statuses = list(map(finish, pids))
        self.tally["both"] += statuses == [0, 0]
        for job, status in zip((first, second), statuses, strict=True):
            self.ended(job, status)
        # Which came last is not known, and so neither is which of the two is as it was written.
        for _, output, _ in (first, second):
            self.ours.pop(output, None)

    def edit(self):
        output, array = (
            self.draw.choice([self.last[1], *OUTPUTS, "out.h5:labels", "out.zarr:labels"]),
            self.array(),
        )
        with contextlib.suppress(ValueError, TypeError):  # A store cannot be both an array and a group.
            write(output, array)
            self.users[output] = array
            self.ours.pop(output, None), self.ours.pop(output.partition(":")[0], None)
            self.tally["edits"] += 1

    def delete(self):
        file = self.draw.choice([self.last[1], *OUTPUTS]).partition(":")[0]
        shutil.rmtree(file) if os.path.isdir(file) else Path(file).unlink(missing_ok=True)
        for known in (self.users, self.ours):
            for output in [one for one in known if one.startswith(file)]:
                del known[output]

    def change_input(self):
        np.save(self.draw.choice(INPUTS), self.array())

    def play(self):
        steps = {
            self.run: 4,
            self.kill: 4,
            self.two_at_once: 1,
            self.edit: 1,
            self.delete: 3,
            self.change_input: 2,
        }
        for step in self.draw.choices(list(steps), list(steps.values()), k=STEPS):
            step()
            for output, array in self.users.items():
                np.testing.assert_array_equal(
                    read(output), array, f"{step.__name__} lost the user's {output}"
                )


def main():
    report.draw_report, claims.PATIENCE = lambda path, *_: path.touch(), 0.1
    tally = Counter()
    for seed in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            history = History(int(seed), tally)
            with contextlib.redirect_stderr(io.StringIO()):
                for output in ("first.h5", "first.zarr"):
                    invoke(f"denoise a.npy -o {output} --sigma 0 --threads 1".split())
            history.play()
    print(dict(tally))
    assert all(tally[outcome] for outcome in ("written", "refused", "killed", "edits"))


if __name__ == "__main__":
    main()
