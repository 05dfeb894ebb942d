"""The scenes on which choosing a noise model is fitted, and the others on which it is scored.

No picture is in two of the three groups. `fitting_scene` feeds `benchmarks.fit_noise`. The `DEVELOPMENT` scenes were in
view while the method was worked out, and the `HELD_OUT` ones served for nothing but the score.
"""

from functools import cache

import nibabel
import numpy as np
import tifffile
from skimage import data as samples
from skimage.color import rgb2gray

from benchmarks.common import data, images
from tests import scenes

PLANE, BLOCK = (256, 256), (32, 64, 64)


def _middle(values, shape):
    starts = [max(0, (length - side) // 2) for length, side in zip(values.shape, shape, strict=False)]
    return values[tuple(slice(start, start + side) for start, side in zip(starts, shape, strict=True))]


def _sample(name, colour=False):
    def read():
        picture = getattr(samples, name)().astype(float)
        return _middle(rgb2gray(picture) if picture.ndim == 3 and not colour else picture, PLANE)

    return read


@cache
def _texture(name):
    return tifffile.imread(data(f"textures/{name}/{name}.000.tiff")).astype(float)


@cache
def _scan(name):
    return scenes.in_range(nibabel.load(data(f"volumes/{name}.nii.gz")).get_fdata().T, 10)


def _beads():
    return scenes.in_range(tifffile.imread(data("volumes/Bead_Image1_crop.tif")).astype(float), 10)


def _made_up(name, shape, seed):
    return lambda: scenes.MADE_UP[name](shape, np.random.default_rng([seed, 0]))


DEVELOPMENT = {
    "camera": _sample("camera"),
    "astronaut": _sample("astronaut"),
    "brick": _sample("brick"),
    "grass": _sample("grass"),
    "cell": _sample("cell"),
    "page": _sample("page"),
    "straw": lambda: _middle(_texture("straw"), PLANE),
    "CT slice": lambda: _middle(_scan("CT_pitch")[20], PLANE),
    "spots": _made_up("spots", PLANE, 1),
    "fibres": _made_up("fibres", PLANE, 2),
    "stars": _made_up("stars", PLANE, 3),
    "lattice": _made_up("lattice", PLANE, 4),
    "print": _made_up("print", PLANE, 5),
    "cells": _made_up("cells", PLANE, 6),
    "head, 3-D": _made_up("tissues", BLOCK, 7),
    "spots, 3-D": _made_up("spots", BLOCK, 8),
    "fibres, 3-D": _made_up("fibres", BLOCK, 9),
    "beads, 3-D": lambda: _middle(_beads(), BLOCK),
}
HELD_OUT = {
    "coffee": _sample("coffee"),
    "coins": _sample("coins"),
    "gravel": _sample("gravel"),
    "stained tissue": _sample("immunohistochemistry"),
    "deep field": _sample("hubble_deep_field"),
    "weave": lambda: _middle(_texture("weave"), PLANE),
    "other spots": _made_up("spots", PLANE, 11),
    "MRI, 3-D": lambda: _middle(_scan("spm152"), BLOCK),
    "lattice, 3-D": _made_up("lattice", BLOCK, 12),
}


@cache
def _photographs():
    return images("Train400")


@cache
def _large_pictures():
    """Outdoor scenes full of foliage, with a display's gamma, and two textures."""
    raw = (
        np.fromfile(path, ">u2").reshape(1024, 1536)
        for path in sorted(data("images/vanhateren").glob("*.iml"))
    )
    halved = [np.sqrt(one[:, 2:-2].reshape(512, 2, -1, 2).mean(axis=(1, 3))) for one in raw]
    return [*map(scenes.in_range, halved), *[_texture("bark"), _texture("grass")] * 2]


def fitting_scene(random):
    """A photograph, a texture or a made-up scene. A quarter of all are volumes."""
    kind, side = random.random(), int(random.choice([96, 128, 192, 256, 256, 384]))
    made_up = list(scenes.MADE_UP.values())[random.integers(len(scenes.MADE_UP))]
    if kind < 0.25:
        return made_up((int(random.choice([8, 20, 32, 48])), *[int(random.choice([48, 64, 80]))] * 2), random)
    if kind < 0.6:
        return made_up((side, side), random)
    pictures = _photographs() if kind < 0.85 else _large_pictures()
    picture = pictures[random.integers(len(pictures))]
    top, left = (random.integers(max(1, length - side)) for length in picture.shape)
    return picture[top : top + side, left : left + side]
