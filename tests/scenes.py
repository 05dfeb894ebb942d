"""Made-up scenes with no noise, of the kinds whose fine detail is easily taken for noise.

Each function takes a shape of two or three axes and a random generator, which also draws the scene's sizes and
densities. The values lie between 0 and 255.
"""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter, map_coordinates


def in_range(values, low=20, high=235):
    """Scaled so that all but the very brightest values lie between `low` and `high`."""
    least, most = values.min(), np.percentile(values, 99.9)
    return np.minimum(low + (high - low) * (values - least) / ((most - least) or 1), 255)


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def smooth_field(shape, random, width):
    """A Gaussian random field of unit variance."""
    field = gaussian_filter(random.standard_normal(shape), width, mode="wrap")
    return (field - field.mean()) / field.std()


def spots(shape, random):
    """Fluorescent puncta, from well apart to overlapping everywhere."""
    width = random.uniform(0.8, 2)
    density = log_uniform(random, 0.005, 0.08) / width ** (len(shape) - 1) / (len(shape) - 1)
    points = (random.random(shape) < density) * random.uniform(0.5, 1.5, shape)
    return in_range(gaussian_filter(points, width))


def stars(shape, random):
    """Many faint point sources and a few bright ones, on a faint nebula."""
    points = (random.random(shape) < log_uniform(random, 0.002, 0.05)) * (1 + random.pareto(1.2, shape))
    light = gaussian_filter(np.minimum(points, 300), random.uniform(0.7, 1.6))
    return 0.9 * in_range(light) + 8 * np.abs(smooth_field(shape, random, 20))


def fibres(shape, random):
    """A mesh of thin filaments that bend gently."""
    length, canvas = max(shape), np.zeros(shape)
    count = max(3, round(log_uniform(random, 0.04, 0.5) * canvas.size / length / (len(shape) - 1) ** 3))
    directions = random.standard_normal((count, 1, len(shape)))
    directions = directions / np.linalg.norm(directions, axis=2, keepdims=True)
    directions = directions + 0.03 * random.standard_normal((count, 2 * length, len(shape))).cumsum(axis=1)
    steps = 0.5 * directions / np.linalg.norm(directions, axis=2, keepdims=True)
    paths = random.random((count, 1, len(shape))) * shape + steps.cumsum(axis=1)
    places = tuple(np.moveaxis(np.rint(paths).astype(int) % shape, 2, 0))
    np.add.at(canvas, places, random.uniform(0.4, 1, (count, 1)))
    return in_range(gaussian_filter(canvas, random.uniform(0.7, 1.5)))


def lattice(shape, random):
    """A crystal's atoms at any angle, slightly strained."""
    dimensions, period = len(shape), log_uniform(random, 3.5, 14)
    rotation = np.linalg.qr(random.standard_normal((dimensions, dimensions)))[0]
    waves = rotation + random.uniform(0, 0.5) * np.roll(rotation, 1, axis=0)
    strain = random.uniform(0, 0.25) * smooth_field(shape, random, 15)
    phases = np.tensordot(waves, np.indices(shape), 1) / period + strain
    return in_range(np.exp(random.uniform(0.05, 0.25) * period * np.cos(2 * np.pi * phases).sum(axis=0)))


def print_(shape, random):
    """A page of small letters. In three dimensions each page is a few slices thick."""
    if len(shape) == 3:
        pages = [print_(shape[1:], random) for _ in range(-(-shape[0] // 4))]
        return gaussian_filter(np.repeat(pages, 4, axis=0)[: shape[0]], (0.7, 0, 0))
    size, page = int(random.integers(8, 17)), Image.new("L", shape[::-1], 230)
    for top in range(0, shape[0], size + 1):
        line = "".join(random.choice(list("abcdefghijklmnopqrstuvwxyzETA0123     "), shape[1] // 3))
        ImageDraw.Draw(page).text((0, top), line, 30, ImageFont.load_default(size))
    return gaussian_filter(np.array(page, float), random.uniform(0.3, 0.8))


def cells(shape, random):
    """Bodies that crowd the field, with more or less fine texture inside them."""
    bodies = (smooth_field(shape, random, random.uniform(2.5, 10)) - random.uniform(-0.5, 0.5)).clip(0, 1.2)
    grain = smooth_field(shape, random, random.uniform(0.8, 2))
    texture = np.exp(random.uniform(0, 0.4) * grain)
    return in_range(gaussian_filter(bodies ** random.uniform(0.3, 1) * texture, random.uniform(0.5, 1.2)))


def tissues(shape, random):
    """A head of three interleaved tissues, in air."""
    radius = np.linalg.norm(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), axis=0)
    field = smooth_field(shape, random, random.uniform(2, 5))
    head = np.select([field < -0.7, field < 0.4], [50.0, 150.0], 230.0) * (radius < random.uniform(0.85, 1.5))
    return gaussian_filter(head, random.uniform(0.5, 1))


def clouds(shape, random):
    """A Gaussian field, which only its spectrum tells from noise."""
    widths = log_uniform(random, 1.5, 5) * 2.0 ** np.arange(random.integers(1, 4))
    return in_range(sum(width**0.7 * smooth_field(shape, random, width) for width in widths))


def stripes(shape, random):
    """Ridges that wander as a fingerprint's do."""
    bent = np.indices(shape) + 6 * np.array([smooth_field(shape, random, 14) for _ in shape])
    ridges = np.cos(2 * np.pi * np.arange(2 * shape[-1]) / log_uniform(random, 4, 12))
    return in_range(map_coordinates(ridges, bent[-1:] + shape[-1] / 2, mode="mirror"), 60, 200)


MADE_UP = {
    scene.__name__.rstrip("_"): scene
    for scene in (spots, stars, fibres, lattice, print_, cells, tissues, clouds, stripes)
}
