"""Volumes: quality and CPU time beside BM4D on one thread each, and volumes larger than a rank's memory.

    python -m benchmarks.volumes [mri] [ct] [beads] [hyperspectral] [large] [stores]

Each scan's middle 64³ is scaled to a peak of 255, and gets noise from default_rng(0), not clipped.
"""

import sys
import tempfile
import time
from pathlib import Path

import h5py
import nibabel
import numpy as np
import tifffile
import zarr
from scipy.ndimage import zoom

import mpidict
from benchmarks.common import data, named, run_command, run_parts
from benchmarks.killing import kill_after, kill_when, resumes_to_the_same_bytes
from benchmarks.real_noise import psnr
from benchmarks.verdicts import MEMORY, PSNR, comparison, requirement, target, tenfold_growth

SCANS, SIGMAS = ("MRI", "CT", "beads"), (10, 25, 50)
_CHUNK = 64


def with_bm4d(noisy, sigma):
    import bm4d

    profile = bm4d.BM4DProfile()
    profile.num_threads = 1
    return bm4d.bm4d(noisy, sigma, profile)


def compare(name, clean, sigma, **options):
    """Both qualities beside BM4D, by PSNR and by CPU time."""
    noisy, scores, seconds = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape), {}, {}
    mpidict.denoise(noisy[:12, :12, :12], sigma, **options)  # loads the kernels
    for method in ("BM4D", "best", "fast"):
        began = time.process_time()
        result = (
            with_bm4d(noisy, sigma)
            if method == "BM4D"
            else mpidict.denoise(noisy, sigma, quality=method, n_threads=1, **options)
        )
        scores[method], seconds[method] = psnr(result, clean), time.process_time() - began
    print(f"{name}, σ = {sigma}: BM4D has {scores['BM4D']:.2f} dB in {seconds['BM4D']:.0f} s", flush=True)
    for quality, least_gain, most_time in (("best", 0, 0.5), ("fast", -1, 0.1)):
        label = f"{name}, σ = {sigma}, {quality}"
        yield target(f"{label}, dB above BM4D", scores[quality] - scores["BM4D"], at_least=least_gain)
        yield target(f"{label}, share of BM4D's time", seconds[quality] / seconds["BM4D"], at_most=most_time)
        yield comparison((name, sigma), quality, scores[quality], PSNR)


def middle(volume):
    volume = volume[tuple(slice(max(0, side // 2 - 32), side // 2 + 32) for side in volume.shape)].astype(
        float
    )
    return volume * 255 / volume.max()


def scan(name):
    """The middle of a scan, and the size of its voxels where those are not cubes."""
    if name == "beads":
        return middle(tifffile.imread(data("volumes/Bead_Image1_crop.tif"))), None
    image = nibabel.load(data(f"volumes/{'CT_pitch' if name == 'CT' else 'spm152'}.nii.gz"))
    return middle(image.get_fdata().T), image.header.get_zooms()[::-1] if name == "CT" else None


def compare_scan(name, sigmas=SIGMAS):
    clean, voxel = scan(name)
    for sigma in sigmas:
        yield from compare(name, clean, sigma, axes="ZYX", voxel_size=voxel)


def hyperspectral(_):
    """The middle 48×48 pixels, with all 198 bands."""
    cube = np.load(data("volumes/jasper_100x100x198.npy"))[26:74, 26:74].astype(float)
    return compare("hyperspectral", cube * 255 / cube.max(), 25, axes="YXC")


def fill_with_scan(array):
    """The MRI template's inner part, enlarged or repeated to the size of a cube, with noise of a tenth of its peak."""
    brain = nibabel.load(data("volumes/spm152.nii.gz")).get_fdata().T[40:170, 40:210, 40:170]
    brain, side = zoom(brain.astype(np.float32) * (20_000 / brain.max()), 2, order=1), array.shape[0]
    places, random = [np.arange(side) % length for length in brain.shape], np.random.default_rng(0)
    for first in range(0, side, _CHUNK):
        clean = brain[np.ix_(places[0][first : first + _CHUNK], *places[1:])]
        array[first : first + _CHUNK] = 10_000 + clean + random.normal(0, 2000, clean.shape).clip(-1e4, 1e4)


def large(_):
    command, runs = ("denoise", "scan.h5", "--quality", "fast", "--replicas", 2), {}
    for side in (238, 512):
        with tempfile.TemporaryDirectory() as folder:
            with h5py.File(Path(folder, "scan.h5"), "w") as file:
                fill_with_scan(file.create_dataset("scan", (side,) * 3, np.uint16))
            runs[side] = run = run_command(
                *command, "--run-dir", "whole", "-o", "whole.h5", ranks=2, folder=folder
            )
            print(
                f"{side}³: {run['wall_seconds']:.0f} s, {run['megabytes']:.0f} MB a rank; {run['noise']}",
                flush=True,
            )
            if side == 238:
                yield resumes_to_the_same_bytes(command, folder, "whole.h5", 0.6 * run["wall_seconds"])
    yield target("seconds for 512³", runs[512]["wall_seconds"], at_most=600)
    yield target(
        "MB a rank for 512³", runs[512]["megabytes"], at_most=min(700, 1.25 * runs[238]["megabytes"])
    )
    yield comparison(("HDF5", "512³"), "Peak memory of a rank", runs[512]["megabytes"], MEMORY)


def survives_kills(command, folder, seconds):
    """Whether a run that is killed while it computes, and again while it writes, ends with the values of "whole"."""
    again, output = (
        (*command, "--run-dir", "broken", "-o", "broken.zarr", "--checkpoint-every", 3),
        Path(folder, "broken.zarr"),
    )
    kill_after(0.6 * seconds, again, folder)
    was_computing = (
        Path(folder, "broken/checkpoint.h5").exists() and not Path(folder, "broken/result.h5").exists()
    )
    kill_when(lambda: any(Path(folder).glob(".broken.zarr.*.partial/*/c/*/*/*")), again, folder)
    was_writing = not output.exists()
    resumed = run_command(*again, ranks=2, folder=folder)["resumed"]
    same = np.array_equal(zarr.open_array(output)[...], zarr.open_array(Path(folder, "whole.zarr"))[...])
    print(
        f"     killed computing: {was_computing}; killed writing: {was_writing}; the same values: {same}",
        flush=True,
    )
    return was_computing and was_writing and resumed and same


def stores(_):
    """From one compressed Zarr store to another, and at ten times the voxels."""
    command, runs = ("denoise", "scan.zarr", "--quality", "fast", "--replicas", 2), []
    for side in (256, 552):
        with tempfile.TemporaryDirectory() as folder:
            store = zarr.create_array(
                Path(folder, "scan.zarr"), shape=(side,) * 3, dtype="u2", chunks=(_CHUNK,) * 3
            )
            fill_with_scan(store)
            runs.append(
                run := run_command(*command, "--run-dir", "whole", "-o", "whole.zarr", ranks=2, folder=folder)
            )
            print(f"{side}³: {run['wall_seconds']:.0f} s, {run['megabytes']:.0f} MB a rank", flush=True)
            if side == 256:
                yield requirement(
                    "a run that is killed twice resumes to the same values",
                    survives_kills(command, folder, run["wall_seconds"]),
                )
    yield from tenfold_growth("the voxels", *runs)
    yield comparison(("Zarr", "552³"), "Peak memory of a rank", runs[1]["megabytes"], MEMORY)


if __name__ == "__main__":
    scans = [named(name.lower(), lambda _, name=name: compare_scan(name)) for name in SCANS]
    quick = named("quick", lambda _: compare_scan("MRI", [25]))
    sys.exit(run_parts(__doc__, (*scans, hyperspectral, large, stores), [quick]))
