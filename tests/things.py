"""Things of known strength, planted on backgrounds whose noise has a σ of 1, and how much of each a result keeps.

A thing's strength is what its matched filter finds in the raw data, in standard deviations. Here that is its length.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.optimize import least_squares

# A thing lies within this many pixels of its place, in an image and in a volume.
REACH = {2: 12, 3: 7}


def _bell(distance, width):
    return np.exp(-(distance**2) / (2 * width**2))


def _beyond(along, half_length):
    return np.maximum(np.abs(along) - half_length, 0)


def _line(along, across, length):
    return _bell(np.hypot(_beyond(along, length / 2), across), 0.7)


# Each shape is a function of the distance along a random direction, and of that across it.
SHAPES = {
    "pixel": lambda u, v: 1.0 * (np.hypot(u, v) == np.hypot(u, v).min()),
    "spot": lambda u, v: _bell(np.hypot(u, v), 1.3),
    "blob": lambda u, v: _bell(np.hypot(u, v), 2.5),
    "cell": lambda u, v: 1 / (1 + np.exp(2.5 * (np.hypot(u, v) - 4))),
    "dip": lambda u, v: -_bell(np.hypot(u, v), 1.6),
    "ring": lambda u, v: _bell(np.hypot(u, v) - 5, 0.7),
    "line": lambda u, v: _line(u, v, 16),
    "ellipse": lambda u, v: _bell(np.hypot(u / 1.7, v), 1.5),
    "square": lambda u, v: 1.0 * (np.maximum(np.abs(u), np.abs(v)) < 2.5),
    "arc": lambda u, v: _bell(np.hypot(u + 4, v) - 8, 0.8) * (u > -2),
    "cross": lambda u, v: np.maximum(_line(u, v, 11), _line(v, u, 11)),
}


def footprint(shape, axes, random):
    """A `shape` of length 1 with that many `axes`, turned at random, and moved by up to half a pixel."""
    offsets = np.moveaxis(np.indices((2 * REACH[axes] + 1,) * axes), 0, -1) - REACH[axes]
    turned = (offsets - random.uniform(-0.5, 0.5, axes)) @ np.linalg.qr(random.normal(size=(axes, axes)))[0]
    values = SHAPES[shape](turned[..., 0], np.linalg.norm(turned[..., 1:], axis=-1))
    return values / np.linalg.norm(values)


def course(decay):
    """A rise within one frame and a `decay` over so many, of length 1. With no decay it lasts that one frame."""
    values = np.exp(-np.arange(3 * decay) / decay) if decay else np.ones(1)
    return values / np.linalg.norm(values)


def smooth_field(sides, seed=0):
    """A background of about 20 that rises and falls by 1 σ over some 25 pixels."""
    field = gaussian_filter(np.random.default_rng(seed).standard_normal(sides), 10)
    return 20 + (field - field.mean()) / field.std()


def count_events(changes, noise, width, threshold):
    """How many peaks of the `changes`, blurred with that `width`, exceed a `threshold` in σ of the blurred `noise`."""
    blurred, unit = (gaussian_filter(one, (0, width, width), mode="wrap") for one in (changes, noise))
    return int(np.sum((blurred == maximum_filter(blurred, 3)) & (blurred > threshold * unit.std())))


def _fitted_bell(image, start):
    """The height, centre and width of the Gaussian that fits an `image` best, from a `start`."""
    offsets = np.moveaxis(np.indices(image.shape), 0, -1) - np.array(image.shape) // 2

    def misfit(terms):
        return (terms[0] * _bell(np.linalg.norm(offsets - terms[1:-1], axis=-1), terms[-1]) - image).ravel()

    return least_squares(misfit, start).x


@dataclass
class Planted:
    """A `background`, and `things` that are each a box in it and the values that are added there."""

    background: np.ndarray
    things: list

    @classmethod
    def once(cls, background, shape, strength, decay=None, seed=0):
        """Things that each have a place of their own. With a `decay`, the first axis is time."""
        random, is_series = np.random.default_rng(seed), decay is not None
        sides, things = background.shape[is_series:], []
        side, in_time = 2 * REACH[len(sides)] + 1, course(decay)
        for corner in itertools.product(*(range(0, length - side + 1, side - 1) for length in sides)):
            box = tuple(slice(start, start + side) for start in corner)
            values = strength * footprint(shape, len(sides), random)
            if is_series:
                start = random.integers(2, len(background) - len(in_time))
                box, values = (slice(start, start + len(in_time)), *box), np.multiply.outer(in_time, values)
            things.append((box, values))
        return cls(background, things)

    @classmethod
    def often(cls, background, shape, strength, decay=0, every=16, seed=0):
        """Cells of a series that each fire once in `every` so many frames."""
        random, in_time, things = np.random.default_rng(seed), course(decay), []
        for box, values in cls.once(background[0], shape, strength, seed=seed).things:
            for first in range(0, len(background) - every + 1, every):
                start = first + random.integers(every - len(in_time))
                things.append(
                    ((slice(start, start + len(in_time)), *box), np.multiply.outer(in_time, values))
                )
        return cls(background, things)

    @property
    def clean(self):
        clean = self.background.astype(float)
        for box, values in self.things:
            clean[box] += values
        return clean

    def heights(self, result):
        """For each thing, the multiple of it that fits best what the `result` has beyond the background."""
        beyond = result - self.background
        return np.array([np.vdot(beyond[box], one) / np.vdot(one, one) for box, one in self.things])

    def kept(self, result, noisy):
        """The mean height in the `result` over that in the `noisy` input, in which the luck of the noise cancels."""
        return float(self.heights(result).mean() / self.heights(noisy).mean())

    def fitted(self, result):
        """For round things of one frame, the error of position and the relative width of a Gaussian fit to each."""
        beyond, errors, widths = result - self.background, [], []
        for box, values in self.things:
            true = _fitted_bell(values.squeeze(), [values.max(), *[0] * values.squeeze().ndim, 1.5])
            found = _fitted_bell(beyond[box].squeeze(), true)
            errors.append(np.linalg.norm(found[1:-1] - true[1:-1]))
            widths.append(abs(found[-1] / true[-1]))
        return np.array(errors), np.array(widths)
