"""Fitting all that decides which noise model an image gets, on pictures that no benchmark scores.

    python -m benchmarks.fit_noise check [--examples N]
    python -m benchmarks.fit_noise constants [NAME ...] [--examples N]

`check` fits the regression of the residual check, and writes it into the package. `constants` tries each named
constant, or all, at a lower and a higher value, and prints what that does to the denoised pictures. Change one where
another value gains more than twice the standard error, and run it again until none does.
"""

import argparse
import importlib
import itertools
import json
import pkgutil
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier

import mpidict
from benchmarks.common import CORES
from benchmarks.fitting_set import example, example_in_colour
from benchmarks.harm import UNTOUCHED, psnr
from mpidict.tasks.denoise import noise as package
from mpidict.tasks.denoise.blocks.pixels import Pixels
from mpidict.tasks.denoise.filters.training import cosine_atoms
from mpidict.tasks.denoise.noise.normalizing import model_for_frame
from mpidict.tasks.denoise.noise.patches import Patches
from mpidict.tasks.denoise.noise.residual_check import FITTED, scaled_to_ranges
from mpidict.tasks.denoise.noise.sample import Sample
from mpidict.tasks.denoise.noise.selection import camera_candidates, gaussian_candidates
from mpidict.tasks.denoise.noise.spectrum import FEWEST_BLOCKS

# The committee has so many members, each with so many hidden units and this penalty on their squared weights.
_MEMBERS, _UNITS, _RIDGE = 5, 16, 0.2
# A picture with no noise at all counts less, since few pictures are so, and a warning guards those.
_CLEAN_WEIGHT = 0.3
# Trials that weigh less than this are left out of the fit, which they would only slow.
_LEAST_WEIGHT = 0.02
# The constants are tried on other examples than those that the check was fitted on, from this number on.
_FIRST_FOR_CONSTANTS = 100_000
# A loss against the input counts this many times as much as a gain, and a needless warning as this many dB.
_HARM_WEIGHT, _WARNING_COST = 5, 0.2
# A clean picture may change by this mean square before it counts as harmed.
_UNTOUCHED_ERROR = 255**2 / 10 ** (UNTOUCHED / 10)


@dataclass(frozen=True)
class LabelledTrial:
    """A trial's `statistics`, the true `noise_share` of what it removes, and the `weight` of getting that right."""

    example: int
    statistics: dict
    noise_share: float
    weight: float


def _sample(picture):
    return Sample([Pixels(picture).interpolated()], picture.shape[:-1])


def _same_blocks(blocks, picture):
    window = (1,) * (picture.ndim - 1 - len(blocks.size)) + blocks.size
    corners = np.rint(blocks.centres - (np.array(window) - 1) / 2).astype(int)
    windows = sliding_window_view(picture, window, axis=tuple(range(len(window))))
    return Patches(windows[*corners.T].reshape(blocks.values.shape), blocks.centres, blocks.size)


def labelled_trials(number, camera):
    """A trial weighs as much as the energy that it removes, beside the error that was left before it."""
    one = example_in_colour(number) if camera else example(number)
    sample = _sample(one.noisy)
    blocks, found = sample.blocks, []
    if len(blocks) < FEWEST_BLOCKS:
        return found
    truth, least_error = _same_blocks(blocks, one.truth), _UNTOUCHED_ERROR if one.kind == "none" else 1e-3
    if camera:
        candidates = camera_candidates(blocks, sample.shape, sample.peak)
    else:
        candidates = gaussian_candidates(sample.patches, blocks, sample.shape)
    axes = [0] if camera or one.noisy.shape[-1] == 1 else [0, 1 + number % 2]
    for candidate, axis in itertools.product(candidates, axes):
        noise = candidate.axes[axis] @ (
            candidate.levels.stabilized(blocks) - candidate.levels.stabilized(truth)
        )
        spectra, weights = candidate.ladder(axis).spectra, candidate.block_weights(axis)
        left = noise = noise @ spectra.transform.forward / spectra.unit
        for trial, statistics in candidate.trials(axis):
            removed = trial.removed * spectra.coefficients
            energy, of_noise = (
                weights @ np.vecdot(removed, other) for other in (spectra.coefficients, noise)
            )
            weight = np.clip(energy / max(weights @ np.vecdot(left, left), least_error), 0, 1.5)
            weight *= (_CLEAN_WEIGHT if one.kind == "none" and not camera else 1) / np.sqrt(
                len(candidates) * len(axes)
            )
            found.append(LabelledTrial(number, statistics, of_noise / (energy or 1), weight))
            left = left - removed
    return found


def _fit_member(inputs, shares, weights, seed):
    """Each trial counts once as noise and once as not, with its shares for weights."""
    regression = MLPClassifier(
        (_UNITS,), "tanh", solver="lbfgs", alpha=_RIDGE, max_iter=400, random_state=seed
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        regression.fit(
            np.vstack([inputs, inputs]).astype(np.float32),
            np.repeat([1, 0], len(inputs)),
            np.concatenate([weights * shares, weights * (1 - shares)]),
        )
    hidden, output = map(np.vstack, zip(regression.coefs_, regression.intercepts_, strict=True))
    return hidden.astype(float), output[:, 0].astype(float)


def fit_committee(trials, pool):
    """Each member leaves out another part of the examples."""
    trials = [trial for trial in trials if trial.weight > _LEAST_WEIGHT]
    names = [name for name in trials[0].statistics if len({trial.statistics[name] for trial in trials}) > 1]
    values = np.array([[trial.statistics[name] for name in names] for trial in trials])
    numbers, shares, weights = np.transpose(
        [(trial.example, trial.noise_share, trial.weight) for trial in trials]
    )
    ranges = np.quantile(values, [0.01, 0.99], axis=0).round(2)
    inputs, parts = (
        scaled_to_ranges(values, ranges),
        [numbers % _MEMBERS != member for member in range(_MEMBERS)],
    )
    arrays = ([array[part] for part in parts] for array in (inputs, shares.clip(0, 1), weights))
    hidden, output = map(np.array, zip(*pool.map(_fit_member, *arrays, range(_MEMBERS)), strict=True))
    return {
        "names": names,
        "ranges": ranges.tolist(),
        "hidden": hidden.round(3).tolist(),
        "output": output.round(3).tolist(),
    }


def write_committees(committees):
    """Each row of numbers gets one line."""
    FITTED.write_text(json.dumps(committees).replace("], ", "],\n") + "\n")


def check(examples):
    committees = {}
    with ProcessPoolExecutor(CORES) as pool:
        for name in ("gaussian", "camera"):
            found = pool.map(partial(labelled_trials, camera=name == "camera"), range(examples), chunksize=10)
            committees[name] = fit_committee(list(itertools.chain(*found)), pool)
    write_committees(committees)
    print(f"wrote {FITTED.name}")


def _modules():
    return [
        importlib.import_module(f"{package.__name__}.{one.name}")
        for one in pkgutil.iter_modules(package.__path__)
    ]


def fitted_constants():
    """The public floats of the noise's modules. The private constants bound the work or guard the arithmetic."""
    return {
        name: value
        for module in _modules()
        for name, value in vars(module).items()
        if name.isupper() and name[0] != "_" and isinstance(value, float)
    }


def _scores(number, changes):
    """How well an example is denoised under each of the `changes`, which are a constant's name and a value for it."""
    one, by_model, scores = example(number), {}, []
    sample, atoms = (
        _sample(one.noisy),
        cosine_atoms((8, 8) if one.axes == "YXC" else (5, 5, 5), 125, slice(None)),
    )
    for name, value in changes:
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            for module in filter(lambda module: hasattr(module, name), _modules()):
                stack.enter_context(patch.object(module, name, value))
            estimate = mpidict.estimate_noise(one.noisy, axes=one.axes)
            model = json.dumps(model_for_frame(estimate, sample, 1.0, False)[0].as_json())
            if model not in by_model:
                options = {"axes": one.axes, "quality": "fast", "dictionary": atoms, "n_threads": 1}
                by_model[model] = psnr(mpidict.denoise(one.noisy, noise=estimate, **options), one.truth)
        if one.kind == "none":
            scores.append(
                min(0, by_model[model] - UNTOUCHED) * (1 if estimate.warning else _HARM_WEIGHT) / _HARM_WEIGHT
            )
        else:
            gain = by_model[model] - psnr(one.noisy, one.truth)
            scores.append(min(gain, _HARM_WEIGHT * gain) - _WARNING_COST * bool(estimate.warning))
    return scores


def constants(names, examples):
    values = fitted_constants()
    if unknown := set(names) - set(values):
        sys.exit(f"{', '.join(unknown)} is not one of {', '.join(values)}")
    # Thresholds on a share of noise have little room, so they take smaller steps.
    steps = {name: 1.1 if name.endswith(("THRESHOLD", "DOUBTFUL_SHARE")) else 1.3 for name in names or values}
    changes = [(name, values[name] * step**power) for name, step in steps.items() for power in (-1, 1)]
    first = next(iter(steps))
    numbers = range(_FIRST_FOR_CONSTANTS, _FIRST_FOR_CONSTANTS + examples)
    with ProcessPoolExecutor(CORES) as pool:
        scores = np.array(
            list(pool.map(partial(_scores, changes=[(first, values[first]), *changes]), numbers))
        )
    print(f"The score of today's constants is {scores[:, 0].mean():.3f} dB. Other values change it by:")
    for (name, value), differences in zip(changes, (scores[:, 1:] - scores[:, :1]).T, strict=True):
        error = differences.std() / np.sqrt(examples)
        print(f"{name:24} {values[name]:6.3g} to {value:6.3g}: {differences.mean():+.3f} ± {error:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["check", "constants"])
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--examples", type=int)
    arguments = parser.parse_args()
    if arguments.part == "check":
        check(arguments.examples or 2000)
    else:
        constants(arguments.names, arguments.examples or 100)
