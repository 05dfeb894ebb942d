"""Peak memory and time of `learn` and `encode` as the samples, and the dictionary, grow.

    python -m benchmarks.memory [--only samples|dictionary] [--ranks 2 4 8]

Memory is the peak resident set of a whole process, from start-up to the report. The files, up to
4 GB, go to the temporary folder. Exits with status 1 if a target is missed.
"""

import argparse
import os
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from tests.launching import finish, start

MEGABYTE = 2**20
SAMPLES, FEATURES, ATOMS = 100_000, 100, 196
LARGE_ATOMS, LARGE_FEATURES = 65_536, 4096  # 1 GiB of float32


def as_rank(arguments):
    """Run a command here, and leave this process's peak memory in a file."""
    from mpidict.cli.main import main

    status = main(arguments)
    # Linux counts the memory of the parent at the time of the fork in ru_maxrss, but not in VmHWM.
    if Path("/proc/self/status").exists():
        peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    Path(f"{os.getpid()}.peak").write_text(f"{status} {peak}")


def measure(folder, *arguments, ranks=1, status=0):
    """Seconds of wall time, and the megabytes of the largest rank."""
    command = ["-m", "benchmarks.memory", "--as-rank", *arguments, "--quiet"]
    began = time.monotonic()
    done = finish(start(command, ranks if ranks > 1 else None, folder), timeout=900)
    assert done.returncode == 0, done.stderr
    seconds, peaks = time.monotonic() - began, []
    for path in folder.glob("*.peak"):
        found, peak = map(int, path.read_text().split())
        assert found == status, f"exit status {found}, not {status}: {done.stderr}"
        peaks.append(peak / MEGABYTE)
        path.unlink()
    assert len(peaks) == ranks
    return seconds, max(peaks)


def write_samples(folder, count):
    """Noisy mixtures of about five atoms, as .npy and HDF5."""
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((ATOMS, FEATURES), np.float32)
    array = np.lib.format.open_memmap(folder / "x.npy", "w+", np.float32, (count, FEATURES))
    for block in np.split(array, count // 10_000):
        codes = rng.standard_normal((len(block), 5, 1), np.float32)
        block[:] = (codes * atoms[rng.integers(ATOMS, size=(len(block), 5))]).sum(axis=1)
        block += 0.1 * rng.standard_normal(block.shape, np.float32)
    array.flush()
    with h5py.File(folder / "x.h5", "w") as file:
        file["x"] = array


def more_samples(folder):
    learn = ("--atoms", ATOMS, "--epochs", 1, "-o", "model.h5")
    runs = {
        "learn, .npy": ("learn", "x.npy", *learn),
        "learn, HDF5": ("learn", "x.h5", *learn),
        "encode to .npz": ("encode", "model.h5", "x.npy", "-o", "codes.npz"),
    }
    write_samples(folder, 10_000)
    measure(folder, *runs["learn, .npy"])  # compiles the kernel, if that is still to do
    figures = []
    for count in (SAMPLES, 10 * SAMPLES):
        write_samples(folder, count)
        figures.append([measure(folder, *arguments) for arguments in runs.values()])
    print(f"{SAMPLES} and {10 * SAMPLES} samples; targets: time at most 11x, memory at most 1.2x")
    met = True
    for name, (time_few, peak_few), (time_many, peak_many) in zip(runs, *figures, strict=True):
        print(
            f"  {name:<15} {time_few:5.1f} s, {time_many:5.1f} s: {time_many / time_few:.1f}x    "
            f"{peak_few:.0f} MB, {peak_many:.0f} MB: {peak_many / peak_few:.2f}x"
        )
        met &= time_many <= 11 * time_few and peak_many <= 1.2 * peak_few
    return met


def large_dictionary(folder, rank_counts):
    """One step and a checkpoint; then a restart, two more steps, the assessment, the model and the report."""
    whole = LARGE_ATOMS * LARGE_FEATURES * 4 / MEGABYTE
    np.save(folder / "wide.npy", np.random.default_rng(0).standard_normal((12, LARGE_FEATURES), np.float32))
    learn = ("learn", "wide.npy", "--atoms", LARGE_ATOMS, "--alpha", 4, "--epochs", 1, "--batch-size", 4)
    learn += ("--rounds", 3, "--run-dir", "run", "-o", "model.h5")
    print(
        f"a dictionary of {whole:.0f} MB; targets: the largest rank stays below that, and falls with the ranks"
    )
    peaks = []
    for ranks in sorted(rank_counts):
        first = measure(folder, *learn, "--time-limit", 0.001, ranks=ranks, status=75)[1]
        second = measure(folder, *learn, ranks=ranks)[1]
        with h5py.File(folder / "model.h5") as file:
            assert file["dictionary"].shape == (LARGE_ATOMS, LARGE_FEATURES) and file["usage"][()].any()
        shutil.rmtree(folder / "run")
        print(
            f"  {ranks} ranks, blocks of {whole / ranks:.0f} MB: {first:.0f} MB up to the checkpoint, "
            f"{second:.0f} MB from the restart to the report",
            flush=True,
        )
        peaks.append(max(first, second))
    return max(peaks) < whole and peaks == sorted(peaks, reverse=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=["samples", "dictionary"])
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8], help="for the large dictionary")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        met = arguments.only == "dictionary" or more_samples(Path(folder))
        met &= arguments.only == "samples" or large_dictionary(Path(folder), arguments.ranks)
    print("all targets met" if met else "A TARGET WAS MISSED")
    return int(not met)


if __name__ == "__main__":
    sys.exit(as_rank(sys.argv[2:]) if sys.argv[1:2] == ["--as-rank"] else main())
