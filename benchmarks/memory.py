"""Peak memory and time as the samples, the dictionary and the image grow.

    python -m benchmarks.memory [samples] [dictionary] [image] [--ranks 2 4 8]

Memory is the peak resident set of a whole process, from start-up to the report. The files, up to
4 GB, go to the temporary folder.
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
from benchmarks.verdicts import MEMORY, comparison, requirement, target, tenfold_growth

SAMPLES, FEATURES, ATOMS = 100_000, 100, 196
LARGE_ATOMS, LARGE_FEATURES = 65_536, 4096  # 1 GiB of float32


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
    learn = ("--atoms", ATOMS, "--epochs", 1, "-o", "model.h5", "--overwrite")
    runs = {
        "learn, .npy": ("learn", "x.npy", *learn),
        "learn, HDF5": ("learn", "x.h5", *learn),
        "encode to .npz": ("encode", "model.h5", "x.npy", "-o", "codes.npz", "--overwrite"),
    }
    write_samples(folder, 10_000)
    run_command(*runs["learn, .npy"], folder=folder)  # compiles the kernel, if that is still to do
    figures = []
    for count in (SAMPLES, 10 * SAMPLES):
        write_samples(folder, count)
        figures.append([run_command(*arguments, folder=folder) for arguments in runs.values()])
    for name, few, many in zip(runs, *figures, strict=True):
        print(
            name,
            *(f"{run['wall_seconds']:.1f} s, {run['megabytes']:.0f} MB" for run in (few, many)),
            sep="; ",
        )
        yield from tenfold_growth(f"the samples for {name}", few, many)
        yield comparison(name, "Memory at 1,000,000", many["megabytes"], MEMORY)


def large_dictionary(folder, rank_counts):
    """One step and a checkpoint; then a restart, two more steps, the assessment, the model and the report."""
    whole = LARGE_ATOMS * LARGE_FEATURES * 4 / MEGABYTE
    np.save(folder / "wide.npy", np.random.default_rng(0).standard_normal((12, LARGE_FEATURES), np.float32))
    learn = ("learn", "wide.npy", "--atoms", LARGE_ATOMS, "--alpha", 4, "--epochs", 1, "--batch-size", 4)
    learn += ("--rounds", 3, "--run-dir", "run", "-o", "model.h5")
    peaks = []
    for ranks in sorted(rank_counts):
        first = run_command(*learn, "--time-limit", 0.001, ranks=ranks, folder=folder, status=75)["megabytes"]
        second = run_command(*learn, ranks=ranks, folder=folder)["megabytes"]
        with h5py.File(folder / "model.h5") as file:
            is_whole = file["dictionary"].shape == (LARGE_ATOMS, LARGE_FEATURES) and file["usage"][()].any()
        yield requirement(f"the model from {ranks} ranks is whole", is_whole)
        shutil.rmtree(folder / "run")
        (folder / "model.h5").unlink()
        print(
            f"  {ranks} ranks, blocks of {whole / ranks:.0f} MB: {first:.0f} MB up to the checkpoint, "
            f"{second:.0f} MB from the restart to the report",
            flush=True,
        )
        peaks.append(max(first, second))
        yield target(f"MB on the largest of {ranks} ranks", peaks[-1], at_most=min([whole, *peaks[:-1]]))


def samples(_):
    with tempfile.TemporaryDirectory() as folder:
        yield from more_samples(Path(folder))


def dictionary(rank_counts):
    with tempfile.TemporaryDirectory() as folder:
        yield from large_dictionary(Path(folder), rank_counts)


def image(_):
    """An enlarged colour photograph, repeated, with noise of sigma 20, as an 8-bit TIFF."""
    piece = np.asarray(Image.fromarray(astronaut()).resize((2000, 1000), Image.Resampling.BICUBIC))
    noisy = np.clip(piece + np.random.default_rng(0).normal(0, 20, piece.shape), 0, 255).astype(np.uint8)
    with tempfile.TemporaryDirectory() as folder:  # compiles the kernels, if that is still to do
        Image.fromarray(noisy[:256, :256]).save(Path(folder, "small.tif"))
        run_command("denoise", "small.tif", "--quality", "fast", folder=folder)
    for down, across in ((1, 1), (4, 3)):
        with tempfile.TemporaryDirectory() as folder:
            Image.fromarray(np.tile(noisy, (down, across, 1))).save(Path(folder, "large.tif"))
            run = run_command("denoise", "large.tif", "--quality", "fast", folder=folder)
        print(
            f"  {2 * down * across} megapixels: {run['megabytes']:.0f} MB, {run['wall_seconds']:.0f} s, "
            f"of which checkpoints {run['checkpoint_seconds']:.2f} s",
            flush=True,
        )
    yield target("MB for 24 megapixels", run["megabytes"], at_most=2000)
    yield comparison("24 megapixels", "Peak memory", run["megabytes"], MEMORY)


if __name__ == "__main__":
    sys.exit(
        run_parts(
            __doc__, (samples, dictionary, image), nargs="+", default=[2, 4, 8], help="for the dictionary"
        )
    )
