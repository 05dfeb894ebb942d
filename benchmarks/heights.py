"""How much of their height faint things keep, where they are found, and whether any are invented.

    python -m benchmarks.heights [still] [moving] [images] [volumes] [cells] [positions] [invented] [peers]

Nothing is given to the denoiser but the axes. `peers` runs only when it is named. It needs `dwidenoise` of MRtrix3 on
the path, and PMD_PYTHON must name a Python that has localmd 0.0.4, which brings JAX and PyTorch.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter
from skimage.data import camera

import mpidict
from benchmarks.common import data, named, run_parts, show
from benchmarks.series import with_mp_pca
from benchmarks.verdicts import Tolerance, comparison, requirement, target
from benchmarks.volumes import scan
from mpidict.formats.arrays.files import find_images, read_pictures
from tests.series import error, pan, with_noise
from tests.things import Planted, count_events, smooth_field

# A share is a mean over some dozens of things, and moves by about this much with the processor's rounding.
SHARE = Tolerance(higher_is_better=True, margin=0.03)
COMPACT = ("pixel", "spot", "cell")
# Each column has its shapes, their strength, and the share that is the target. No constant was tuned on the last.
COLUMNS = {
    "Compact, 6": (COMPACT, 6, 0.85),
    "Compact, 10": (COMPACT, 10, 0.95),
    "Rings, lines and dips, 10": (("ring", "line", "dip"), 10, 0.8),
    "Other shapes, 10": (("ellipse", "square", "arc", "cross"), 10, 0.8),
}
_PMD = """
import sys, numpy as np
from localmd.dataset import MultipageTiffDataset
from localmd.decomposition import localmd_decomposition
for name in sys.argv[1:]:
    np.random.seed(0)
    found = localmd_decomposition(MultipageTiffDataset(name), [20, 20], [10, 10], 10**6, 20, background_rank=1)
    U, R, s, Vt, deviations, means, shape, order = found
    movie = (U @ (R * s @ Vt)).reshape(shape, order=order) * deviations[..., None] + means[..., None]
    np.save(name + ".npy", np.moveaxis(np.asarray(movie), -1, 0))
"""


def repeated(image, frames=64):
    return np.broadcast_to(image, (frames, *image.shape))


def calcium_recording(frames=64):
    """A real recording in units of its own noise, a little smoothed to stand for the truth, and mirrored out."""
    recording = np.load(data("series/calcium-mouse.npy"))[:frames].astype(float)
    smooth = gaussian_filter(recording, (2, 0.7, 0.7)) / (np.diff(recording, axis=0).std() / 2**0.5)
    return np.pad(smooth, ((0, 0), (0, 57), (0, 57)), "symmetric")


def fluorescence():
    return read_pictures(find_images(data("real-noise/fmd/clean"))[1])[0][260:501, 260:501, 0] / 20


# For each kind of data: its axes, the decays of its compact things, and its backgrounds.
KINDS = {
    "still": (
        "TYX",
        (0, 3, 10),
        {
            "made up": lambda: repeated(smooth_field((121, 121))),
            "photograph": lambda: repeated(camera()[100:221, 200:321] / 20),
            "calcium recording": calcium_recording,
            "fluorescence, held out": lambda: repeated(fluorescence()[:121, :121]),
        },
    ),
    "moving": (
        "TYX",
        (0,),
        {
            "photograph": lambda: pan(12, 145),
            "carphone, held out": lambda: np.load(data("series/carphone.npy"))[60:72] / 20,
        },
    ),
    "images": (
        "YX",
        (None,),
        {
            "made up": lambda: smooth_field((241, 241)),
            "photograph": lambda: camera()[60:301, 150:391] / 20,
            "fluorescence, held out": fluorescence,
        },
    ),
    "volumes": (
        "ZYX",
        (None,),
        {
            "made up": lambda: smooth_field((43, 57, 57)),
            "CT, held out": lambda: scan("CT")[0][:43, :57, :57] / 25,
        },
    ),
}


def ours(noisy, axes="TYX"):
    with warnings.catch_warnings(action="ignore"):
        return mpidict.denoise(noisy, axes=axes, n_threads=1)


def share_kept(planted, seed, axes="TYX"):
    noisy = with_noise(planted.clean, seed=seed)
    return planted.kept(ours(noisy, axes), noisy)


def shares(kind, _):
    """A row for each background. A cell has the mean over its shapes and decays, and the least of those."""
    (axes, decays, backgrounds), seeds = KINDS[kind], itertools.count(1000)
    show("Data", "Background", *COLUMNS, heading=True)
    for name, make in backgrounds.items():
        background, cells = make(), []
        for column, (shapes, strength, aim) in COLUMNS.items():
            cases = list(itertools.product(shapes, decays if shapes == COMPACT else decays[:1]))
            kept = [
                share_kept(Planted.once(background, shape, strength, decay, seed), seed, axes)
                for (shape, decay), seed in zip(cases, seeds, strict=False)
            ]
            shape, decay = cases[np.argmin(kept)]
            cells.append(f"{np.mean(kept):.2f}, {min(kept):.2f}")
            label = f"{kind}, {name}; {column}; the least, {shape}" + f" with a decay of {decay}" * bool(
                decay
            )
            yield target(label, min(kept), at_least=aim)
            yield comparison((kind, name), column, np.mean(kept), SHARE)
        show(kind, name, *cells)


def cells(_):
    """Cells that fire once in 24 frames at a strength of 4.5, for one frame or with a decay of 3."""
    backgrounds = {
        "made up": repeated(smooth_field((97, 97)), 120),
        "calcium recording": calcium_recording(120),
    }
    shapes, seeds = ("spot", "cell", "ellipse", "ring"), itertools.count(2000)
    show("Background", "Decay", *shapes, heading=True)
    for (name, background), decay in itertools.product(backgrounds.items(), (0, 3)):
        kept = [
            share_kept(Planted.often(background, shape, 4.5, decay, 24, seed), seed)
            for shape, seed in zip(shapes, seeds, strict=False)
        ]
        show(name, decay, *(f"{one:.2f}" for one in kept))
        yield target(f"{name}, decay {decay}: the least of the compact cells", min(kept[:3]), at_least=0.9)
        yield from (
            comparison((name, decay), shape, one, SHARE) for shape, one in zip(shapes, kept, strict=True)
        )


def positions(_):
    """Gaussians are fitted to spots of strength 10, less the true background, before and after."""
    show("Data", "Error of position, raw", "Denoised", "Width over the true one", heading=True)
    for kind in ("still", "moving", "images"):
        (axes, decays, backgrounds), fits = KINDS[kind], []
        for seed, make in enumerate(2 * list(backgrounds.values()), 3000):
            planted = Planted.once(make(), "spot", 10, decays[0], seed)
            noisy = with_noise(planted.clean, seed=seed)
            fits.append([planted.fitted(noisy)[0], *planted.fitted(ours(noisy, axes))])
        raw, found, widths = np.hstack(fits)
        before, after, width = error(raw, 0), error(found, 0), float(np.median(widths))
        show(kind, before, after, width)
        yield target(f"{kind}, error of position over the raw data's", after / before, at_most=1)
        yield requirement(f"{kind}: widths are within 15%", abs(width - 1) < 0.15)


def invented(_):
    """Series with no event. A detector counts the peaks under three blurs, at thresholds in σ of the raw noise."""
    field, thresholds = repeated(smooth_field((96, 96)), 96), (3, 4, 5)
    random, recording = np.random.default_rng(0), calcium_recording(96)
    scenes = {
        "made up": (field, with_noise(field)),
        "calcium recording": (recording, with_noise(recording)),
        **{
            f"{photons} photons": (
                field * photons / 20,
                random.poisson(field * photons / 20).astype(np.float32),
            )
            for photons in (0.02, 0.3, 10)
        },
    }
    show("Series", *(f"Over {one} σ" for one in thresholds), "Change of the total", heading=True)
    for name, (clean, noisy) in scenes.items():
        result = ours(noisy)
        counts = np.array(
            [
                [
                    [count_events(one - clean, noisy - clean, width, least) for one in (noisy, result)]
                    for width in (0, 1, 2.5)
                ]
                for least in thresholds
            ]
        )
        change = result.sum(dtype=float) / noisy.sum(dtype=float) - 1
        show(name, *(f"{before} → {after}" for before, after in counts.sum(axis=1)), f"{change:+.2%}")
        yield requirement(f"{name}: no detector finds more events", (counts[..., 1] <= counts[..., 0]).all())
        yield requirement(f"{name}: the total is within 1%", abs(change) < 0.01)


def with_pmd(movies):
    if "PMD_PYTHON" not in os.environ:
        sys.exit("set PMD_PYTHON to a Python that has localmd 0.0.4")
    with tempfile.TemporaryDirectory() as folder:
        names = [str(Path(folder, f"{number}.tif")) for number in range(len(movies))]
        for name, movie in zip(names, movies, strict=True):
            tifffile.imwrite(name, movie)
        subprocess.run([os.environ["PMD_PYTHON"], "-c", _PMD, *names], check=True, stdout=subprocess.DEVNULL)
        return [np.load(name + ".npy") for name in names]


def peers(_):
    """On the calcium recording. MP-PCA has windows of 11×11 pixels, and PMD blocks of 20×20 and needs 256 frames."""
    background = calcium_recording(264)[:, :97, :97]
    scenes = {
        "spot, 6": Planted.once(background, "spot", 6, 0),
        "spot, 10": Planted.once(background, "spot", 10, 0),
        "cell with a decay of 3, 10": Planted.once(background, "cell", 10, 3),
        "ring, 10": Planted.once(background, "ring", 10, 0),
        "cell that fires often, 4.5": Planted.often(background, "cell", 4.5, 0, 24),
    }
    movies = [with_noise(planted.clean, seed=seed) for seed, planted in enumerate(scenes.values(), 4000)]
    results = {
        "mpidict": list(map(ours, movies)),
        "MP-PCA": [with_mp_pca(movie[:, None], "-extent", "11,11,1")[:, 0] for movie in movies],
        "PMD": with_pmd(movies),
    }
    show("Thing and strength", *results, heading=True)
    for number, (name, planted) in enumerate(scenes.items()):
        figures = [
            (planted.kept(one[number], movies[number]), error(one[number], planted.clean))
            for one in results.values()
        ]
        show(name, *(f"{kept:.2f}, {rms:.2f}" for kept, rms in figures))
        yield comparison(name, "mpidict", figures[0][0], SHARE)


if __name__ == "__main__":
    by_kind = [named(kind, partial(shares, kind)) for kind in KINDS]
    sys.exit(run_parts(__doc__, (*by_kind, cells, positions, invented), on_request=(peers,)))
