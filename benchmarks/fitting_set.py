"""The noisy pictures on which the choice of a noise model is fitted. Each is decided by its number alone.

None of them is scored by `benchmarks.harm`. A third of PolyU's and SIDD's scenes are among them, and
`benchmarks.real_noise` reports the others apart.
"""

import io
import zlib
from dataclasses import dataclass
from functools import cache

import numpy as np
from PIL import Image
from scipy.ndimage import convolve, gaussian_filter

from benchmarks.common import data, images
from benchmarks.scenes import fitting_scene
from mpidict.formats.arrays.files import find_images, read_pictures
from tests import noises
from tests.scenes import log_uniform, smooth_field


@dataclass(frozen=True)
class Example:
    """The arrays have their channels last. `truth` may have noise of its own, independent of that in `noisy`."""

    kind: str
    truth: np.ndarray
    noisy: np.ndarray

    @property
    def axes(self):
        return "ZYXC"[-self.noisy.ndim :]


def scene_of(path):
    """The crops of one scene with real noise share the start of their names."""
    return path.stem.rsplit("_", 1)[0].rstrip("_")


def is_fitted_on(path):
    return zlib.crc32(scene_of(path).encode()) % 3 == 0


@cache
def _real_pairs(name):
    paths = filter(is_fitted_on, find_images(data(f"real-noise/{name}/noisy")))
    return [
        [read_pictures(one)[0] for one in (path.parents[1] / "clean" / path.name, path)] for path in paths
    ]


@cache
def _colour_photographs():
    halved = [one.reshape(len(one) // 2, 2, -1, 2, 3).mean(axis=(1, 3)) for one in images("colour")]
    return [*images("colour"), *halved]


def _crop(random, *pictures):
    side = int(random.choice([160, 256, 256, 384, 512]))
    top, left = (random.integers(max(1, length - side)) for length in pictures[0].shape[:2])
    return [picture[top : top + side, left : left + side].astype(float) for picture in pictures]


def _as_jpeg(picture, quality):
    stream = io.BytesIO()
    Image.fromarray(np.rint(picture.squeeze()).clip(0, 255).astype(np.uint8)).save(
        stream, "JPEG", quality=quality
    )
    return np.array(Image.open(stream), float).reshape(picture.shape)


def _with_noise(scene, random):
    """Noise of one of the usual laws, at any level, and sometimes stored as instruments store it."""
    name = str(random.choice([*noises.NOISES, "none", "white", "photon", "few photons"]))
    sigma = noises.usual_sigma(random) if random.random() < 0.6 else log_uniform(random, 2, 70)
    if name == "few photons":
        dark = scene - scene.min() * random.uniform(0.5, 1)
        mean = dark * log_uniform(random, 0.1, 5) / (dark.mean() or 1)
        return name, 50 * mean, 50.0 * random.poisson(mean)
    truth, noisy = noises.NOISES[name](scene, sigma, random)
    form = random.random()
    if form < 0.15 and name != "none":
        return (
            name,
            truth,
            noisy + log_uniform(random, 0.03, 0.6) * sigma * random.standard_normal(scene.shape),
        )
    if form < 0.4:
        stored = np.rint(noisy).clip(0, 255)
        return name, stored if name == "none" else truth, stored
    return name, truth, noisy


def grey_example(random):
    scene = fitting_scene(random)
    if random.random() < 0.08:  # Here the noise makes up nearly all that varies.
        scene = (
            100
            + (scene - scene.mean()) * random.choice([0, 0.1])
            + 10 * smooth_field(scene.shape, random, 60)
        )
    name, truth, noisy = _with_noise(scene, random)
    return Example(name, truth[..., None], noisy[..., None])


def _three_channels(random):
    """A colour photograph, one made-up scene in a tint, or three unrelated ones as fluorescent dyes give."""
    form = random.random()
    if form < 0.4:
        return _crop(random, _colour_photographs()[random.integers(len(_colour_photographs()))])[0]
    planes = []
    while len(planes) < 3:
        planes += [scene for scene in [fitting_scene(random)] if scene.ndim == 2 and len(scene) >= 128]
    planes = np.dstack([plane[: min(map(len, planes)), : min(map(len, planes))] for plane in planes])
    mixing = np.eye(3) + 0.2 * random.random((3, 3))
    if form < 0.7:
        mixing = np.outer([1, 0, 0], random.uniform(0.3, 1, 3)) + random.uniform(0, 0.15) * random.random(
            (3, 3)
        )
    return planes @ mixing / mixing.sum(axis=0).max()


def colour_example(random):
    """Each channel has noise of one law, and the whole may be a JPEG."""
    scene, name, sigma = (
        _three_channels(random),
        str(random.choice([*noises.NOISES, "none", "none"])),
        log_uniform(random, 3, 30),
    )
    # One seed gives every channel the same parameters of the law, and mirroring makes their noise independent.
    # That would mirror a map of the level too, so there each channel has a seed of its own.
    seed, truths, noisies = random.integers(2**32), [], []
    for channel in range(3):
        turns = (np.s_[:, :], np.s_[::-1, :], np.s_[:, ::-1])[channel] if "by_" not in name else np.s_[:, :]
        own = np.random.default_rng([seed, channel * ("by_" in name)])
        truth, noisy = noises.NOISES[name](scene[..., channel][turns], sigma, own)
        truths.append(truth[turns])
        noisies.append(noisy[turns])
    truth, noisy = np.dstack(truths), np.dstack(noisies)
    if name == "none" and random.random() < 0.5:
        truth = noisy = _as_jpeg(noisy, int(random.integers(80, 98)))
    return Example(name, truth, noisy)


def real_camera_example(random):
    name = "polyu" if random.random() < 0.75 else "sidd"
    pairs = _real_pairs(name)
    return Example(name, *_crop(random, *pairs[random.integers(len(pairs))]))


def simulated_camera_example(random):
    """Two exposures of one scene, through a sensor's mosaic and a camera's processing."""
    pictures = [*_colour_photographs(), *(clean for clean, _ in _real_pairs("polyu"))]
    scene = (
        _crop(random, pictures[random.integers(len(pictures))])[0]
        if random.random() < 0.8
        else _three_channels(random)
    )
    light = (gaussian_filter(scene, (*[random.uniform(0.4, 1)] * 2, 0)).clip(0) / 255) ** 2.2
    saturation = random.uniform(1.1, 1.7)
    to_display = saturation * np.eye(3) + (1 - saturation) / 3
    photons = log_uniform(random, 100, 4000) * np.array(
        [random.uniform(0.4, 0.7), 1, random.uniform(0.4, 0.7)]
    )
    sites = np.add.outer(np.arange(light.shape[0]) % 2, np.arange(light.shape[1]) % 2)[
        ..., None
    ] == np.arange(3)
    read, colour_blur, sharpening = (
        random.uniform(0.5, 3),
        random.choice([0, 1, 2, 3]),
        random.uniform(0, 0.8),
    )
    smoothing, quality = random.choice([0, 0.4, 0.7, 0.9]), int(random.choice([0, 0, 90, 95, 98]))

    def spread(values, where):
        kernel = np.outer([1.0, 2, 1], [1, 2, 1])
        return np.where(
            where, values, convolve(values * where, kernel) / convolve(where.astype(float), kernel)
        )

    def expose():
        counts = random.poisson(
            (light @ np.linalg.inv(to_display)).clip(0) * photons
        ) + read * random.standard_normal(light.shape)
        raw = (counts / photons * sites).sum(axis=2)
        green = spread(raw, sites[..., 1])
        linear = np.dstack(
            [green + spread(raw - green, sites[..., channel]) * (channel != 1) for channel in range(3)]
        )
        shown = 255 * ((linear @ to_display).clip(0, 1) + 0.003) ** (1 / 2.2)
        brightness = shown.mean(axis=2, keepdims=True)
        colour = gaussian_filter(shown - brightness, (colour_blur, colour_blur, 0))
        detail = brightness - gaussian_filter(brightness, (1, 1, 0))
        activity = gaussian_filter(detail**2, (2, 2, 0))
        brightness -= smoothing * detail / (1 + activity / (3 * np.percentile(activity, 30) + 1e-9))
        shown = brightness + sharpening * (brightness - gaussian_filter(brightness, (1.2, 1.2, 0))) + colour
        return _as_jpeg(shown, quality) if quality else np.rint(shown).clip(0, 255)

    return Example("simulated camera", expose(), expose())


def example(number):
    random = np.random.default_rng([number, 1])
    makers = [grey_example, colour_example, real_camera_example, simulated_camera_example]
    return makers[random.choice(4, p=[0.74, 0.12, 0.07, 0.07])](random)


def _stored_in_colour(random):
    """What is not from a camera, but is saved as one's pictures are: perhaps in false colour, and often as a JPEG."""
    one = colour_example(random)
    truth, noisy = one.truth, one.noisy
    if random.random() < 0.15:
        tint = random.permutation([1, random.choice([0, random.random()]), random.choice([0, 0, 0.3])])
        truth, noisy = truth[..., :1] * tint, noisy[..., :1] * tint
    dimming, form = log_uniform(random, 0.25, 1.1), random.random()
    truth, noisy = dimming * truth, dimming * noisy
    if form < 0.6:
        noisy = _as_jpeg(noisy, int(random.integers(75, 98))) if form < 0.3 else np.rint(noisy).clip(0, 255)
    return Example(one.kind, noisy if one.kind == "none" else truth, noisy)


def example_in_colour(number):
    """These teach the check which colour pictures have a camera's noise."""
    random = np.random.default_rng([number, 3])
    makers = [_stored_in_colour, real_camera_example, simulated_camera_example]
    return makers[random.choice(3, p=[0.6, 0.22, 0.18])](random)
