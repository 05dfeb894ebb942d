"""Peak memory and time as the samples, the dictionary and the image grow.

    python -m benchmarks.memory [samples] [dictionary] [image] [--ranks 2 4 8]

Memory is the peak resident set of a whole process, from start-up to the report. The files, up to
4 GB, go to the temporary folder. Exits with status 1 if a target is missed.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
from PIL import Image
from skimage.data import astronaut

from benchmarks.common import MEGABYTE, run_command, run_parts

SAMPLES, FEATURES, ATOMS = 100_000, 100, 196
LARGE_ATOMS, LARGE_FEATURES = 65_536, 4096  # 1 GiB of float32


def measure(folder, *arguments, **options):
    summary = run_command(*arguments, folder=folder, **options)
    return summary["wall_seconds"], summary["megabytes"]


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


def samples(_):
    with tempfile.TemporaryDirectory() as folder:
        return more_samples(Path(folder))


def dictionary(rank_counts):
    with tempfile.TemporaryDirectory() as folder:
        return large_dictionary(Path(folder), rank_counts)


def image(_):
    """An enlarged colour photograph, repeated, with noise of sigma 20, as an 8-bit TIFF."""
    piece = np.asarray(Image.fromarray(astronaut()).resize((2000, 1000), Image.Resampling.BICUBIC))
    noisy = np.clip(piece + np.random.default_rng(0).normal(0, 20, piece.shape), 0, 255).astype(np.uint8)
    print("denoise --quality fast; target: 24 megapixels in under 2 GB")
    for down, across in ((1, 1), (4, 3)):
        with tempfile.TemporaryDirectory() as folder:
            Image.fromarray(np.tile(noisy, (down, across, 1))).save(Path(folder, "large.tif"))
            run = run_command("denoise", "large.tif", "--quality", "fast", folder=folder)
        print(
            f"  {2 * down * across} megapixels: {run['megabytes']:.0f} MB, {run['wall_seconds']:.0f} s, "
            f"of which checkpoints {run['checkpoint_seconds']:.2f} s",
            flush=True,
        )
    return run["megabytes"] < 2000


if __name__ == "__main__":
    sys.exit(
        run_parts(
            __doc__, (samples, dictionary, image), nargs="+", default=[2, 4, 8], help="for the dictionary"
        )
    )
