"""Series: movies beside BM4D, MRI beside MP-PCA, what happens to events, and series of ten times the length.

    python -m benchmarks.series [movies] [mri] [tensors] [events] [long]

MP-PCA is `dwidenoise` of MRtrix3, which must be on the path. Every method has one thread.
"""

import itertools
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import tifffile

import mpidict
from benchmarks.common import data, run_command, run_parts, show, timed
from benchmarks.killing import resumes_to_the_same_bytes
from benchmarks.verdicts import ERROR, PSNR, TIME_RATIO, comparison, requirement, target, tenfold_growth
from benchmarks.volumes import with_bm4d
from mpidict.tasks.denoise.noise.rician import without_floor
from tests.series import (
    BlockDesign,
    Calcium,
    TensorPhantom,
    error,
    heights_of_spot,
    magnitude,
    pan,
    spot,
    with_noise,
)

# Each scan has its file, and the share of its 99th percentile that the added noise has.
MRI = {
    "diffusion, 13 volumes (Canon)": ("dwi-canon", 0.05),
    "diffusion, 23 volumes (NYU)": ("dwi-nyu", 0.05),
    "functional, 30 volumes (spine)": ("fmri-spine", 0.15),
}


def decibels(result, clean, peak):
    return 20 * np.log10(peak / error(result, clean))


def ours(noisy, *sigma, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*noise floor")
        return mpidict.denoise(
            noisy, *sigma, **{"axes": "TYX" if noisy.ndim == 3 else "TZYX", "n_threads": 1} | options
        )


def clip(name):
    """24 frames of 128×128 pixels, with a peak of 255."""
    if name == "carphone":
        return np.load(data("series/carphone.npy"))[:24, 8:136, 24:152]
    nuclei = tifffile.imread(data("series/cell-migration.tif"))[:24, :128, :128].astype(float)
    return 255 * nuclei / nuclei.max()


def movies(_):
    """Every method is given σ."""
    methods = {
        "joint": ours,
        "separate": lambda noisy, sigma: ours(noisy, sigma, time="separate"),
        "as ZYX": lambda noisy, sigma: ours(noisy, sigma, axes="ZYX"),
        "as CYX": lambda noisy, sigma: ours(noisy, sigma, axes="CYX"),
        "BM4D": with_bm4d,
    }
    ours(with_noise(pan()), 1.0)
    show("Clip", "σ", *methods, "CPU time over separate's", heading=True)
    for name, sigma in itertools.product(("carphone", "migrating nuclei"), (10, 20, 40)):
        clean, label, scores, seconds = clip(name), f"{name}, σ = {sigma}", [], []
        for method in methods.values():
            began = time.process_time()
            scores.append(decibels(method(with_noise(clean, sigma), float(sigma)).clip(0, 255), clean, 255))
            seconds.append(time.process_time() - began)
        show(name, sigma, *(f"{score:.2f}" for score in scores), f"{seconds[0] / seconds[1]:.2f}")
        yield target(f"{label}, dB above ZYX and CYX", scores[0] - max(scores[2:4]), at_least=0.6)
        yield target(f"{label}, dB above BM4D", scores[0] - scores[4], at_least=0)
        yield target(f"{label}, time over frame by frame", seconds[0] / seconds[1], at_most=1)
        yield comparison((name, sigma), "Together", scores[0], PSNR)


def with_mp_pca(noisy, *options):
    if not shutil.which("dwidenoise"):
        sys.exit("this benchmark needs dwidenoise, which Debian's package mrtrix3 has")
    with tempfile.TemporaryDirectory() as folder:
        nibabel.save(nibabel.Nifti1Image(noisy.T, np.eye(4)), Path(folder, "in.nii"))
        subprocess.run(
            ["dwidenoise", "-quiet", "-nthreads", "1", *options, "in.nii", "out.nii"],
            cwd=folder,
            check=True,
        )
        return nibabel.load(Path(folder, "out.nii")).get_fdata().T


@dataclass(frozen=True)
class MriTrial:
    """A scan that stands for the truth, and the same with Rician noise of `sigma`. Errors are taken in the `head`."""

    clean: np.ndarray
    noisy: np.ndarray
    sigma: float
    head: np.ndarray
    voxel_size: list[float]

    @classmethod
    def of(cls, name):
        file, share = MRI[name]
        image = nibabel.load(data(f"series/{file}.nii.gz"))
        clean, voxel = image.get_fdata().T, list(map(float, image.header.get_zooms()[2::-1]))
        sigma, mean = share * np.percentile(clean, 99), clean.mean(axis=0)
        return cls(clean, magnitude(clean, sigma), sigma, mean > 0.25 * np.percentile(mean, 99), voxel)

    def psnr(self, result):
        return decibels(result[:, self.head], self.clean[:, self.head], np.percentile(self.clean, 99))


def mri(_):
    """The peer's floor is removed with the true σ, and ours with the σ that it has estimated."""
    columns = "MP-PCA", "mpidict", "MP-PCA, no floor", "mpidict, no floor"
    show("Series", *columns, "Its mean bias, in σ", "Time, over MP-PCA's", heading=True)
    ours(with_noise(BlockDesign.make(times=8).clean))  # loads the kernels
    gains = []
    for name in MRI:
        trial = MriTrial.of(name)
        their_seconds, theirs = timed(partial(with_mp_pca, trial.noisy))
        our_seconds, kept = timed(partial(ours, trial.noisy, voxel_size=trial.voxel_size))
        corrected = ours(trial.noisy, voxel_size=trial.voxel_size, noise="rician")
        results = theirs, kept, without_floor(theirs, np.full(theirs.shape, trial.sigma)), corrected
        scores, ratio = list(map(trial.psnr, results)), our_seconds / their_seconds
        bias = (corrected - trial.clean)[:, trial.head].mean() / trial.sigma
        show(name, *(f"{score:.2f}" for score in scores), bias, f"{ratio:.1f}")
        gains.append([scores[1] - scores[0], scores[3] - scores[2]])
        yield requirement(f"{name}: the mean bias is under 0.05 σ", abs(bias) < 0.05)
        yield from (comparison(name, columns[n], scores[n], PSNR) for n in (1, 3))
        yield comparison(name, "Time, over MP-PCA's", ratio, TIME_RATIO)
    yield target("diffusion MRI, dB above MP-PCA", np.mean(gains[:2], axis=0).min(), at_least=1.5)
    yield target("functional MRI, dB above MP-PCA", min(gains[2]), at_least=0.7)


def tensors(_):
    """The peer's floor is removed with the true σ."""
    phantom = TensorPhantom.make(directions=30, shape=(24, 48, 48), seed=1)
    noisy, truth = magnitude(phantom.clean), phantom.anisotropy_and_diffusivity(phantom.clean)
    theirs = with_mp_pca(noisy)
    results = {
        "noisy": noisy,
        "MP-PCA": without_floor(theirs, np.ones_like(theirs)),
        "ours": ours(noisy, noise="rician"),
    }
    show("Series", "error of FA", "error of MD × b", heading=True)
    errors = {}
    for name, result in results.items():
        errors[name] = np.array(list(map(error, phantom.anisotropy_and_diffusivity(result), truth)))
        show(name, *errors[name].tolist())
    for n, name in enumerate(("Fractional anisotropy", "Mean diffusivity × b")):
        yield target(f"{name}, error beside MP-PCA's", errors["ours"][n], at_most=errors["MP-PCA"][n])
        yield comparison(name, "mpidict", errors["ours"][n], ERROR)


def events(_):
    """Each figure is for five seeds: the mean, and the worst."""
    rows = {}
    for seed in range(1, 6):
        for name, background in (("still", pan(16, speed=(0, 0))), ("moving", pan(16))):
            lit, clean = spot(background.shape[1:]), background.copy()
            clean[7] += lit
            heights = heights_of_spot(ours(with_noise(clean, seed=seed)), background, lit)
            rows.setdefault((f"spot's height, {name} scene", 1, 0.2), []).append(heights[7])
            rows.setdefault((f"its greatest leak, {name} scene", 0, 0.1), []).append(
                np.abs(np.delete(heights, 7)).max()
            )
        calcium = Calcium.make(times=240, seed=seed)
        result = ours(with_noise(calcium.clean, seed=seed))
        (before, height), (true_before, true_height) = map(calcium.mean_transient, (result, calcium.clean))
        changes = calcium.correlations(result) - calcium.correlations(calcium.clean)
        rows.setdefault(("transients' height", 1, 0.1), []).append(height / true_height)
        rows.setdefault(("their rise a frame early", 0, 0.05), []).append(
            (before - true_before) / true_height
        )
        rows.setdefault(("mean change of the correlation between cells", 0, 0.01), []).append(changes.mean())
        for snr in (50, 25):
            design = BlockDesign.make(times=96, snr=snr, seed=seed)
            effects = (
                design.effect(one) for one in (ours(with_noise(design.clean, seed=seed)), design.clean)
            )
            found, true = (effect[design.active].mean() for effect in effects)
            rows.setdefault((f"2% activation, signal over noise {snr}", 1, 0.1), []).append(found / true)
    show("Share kept", "mean", "worst", heading=True)
    for (name, right, tolerance), values in rows.items():
        worst = max(values, key=lambda value, right=right: abs(value - right))
        show(name, float(np.mean(values)), float(worst))
        yield requirement(f"{name} is within {tolerance} of {right}", abs(worst - right) <= tolerance)


def long(_):
    """Calcium imaging of 128×128 pixels on 2 replicas, with 150 and with 1500 frames."""
    command, runs = ("denoise", "movie.npy", "--axes", "TYX", "--replicas", 2), []
    for times in (150, 1500):
        with tempfile.TemporaryDirectory() as folder:
            clean = 20 * Calcium.make(times, side=128).clean
            np.save(
                Path(folder, "movie.npy"), np.random.default_rng(0).poisson(clean.clip(0)).astype(np.uint16)
            )
            runs.append(
                run := run_command(*command, "--run-dir", "whole", "-o", "whole.npy", ranks=2, folder=folder)
            )
            print(
                f"{times} frames: {run['wall_seconds']:.0f} s, {run['megabytes']:.0f} MB a rank; {run['noise']}"
            )
            if times == 150:
                yield resumes_to_the_same_bytes(command, folder, "whole.npy", 0.7 * run["wall_seconds"])
    yield from tenfold_growth("the frames", *runs)


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, (movies, mri, tensors, events, long)))
