"""Tiles of the images in a folder of class folders."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.files import find_images, read_pictures
from mpidict.tasks.classify.signals import Dataset, ImageTiles

TILE = 24
MOST_PIXELS = 2**28  # in all the images, which the first rank holds until it has sent the others their tiles
_TRAIN_TILES = 2**14  # a class
_TEST_TILES = 4096  # in all, as in the paper
_LEAST_TEST_TILES = 256  # a class
_PREDICTION_TILES = 4096  # an image

ClassImages = dict[str, list[np.ndarray]]


def find_classes(folder: Path) -> dict[str, list[Path]]:
    """The images in each folder in `folder`, by that folder's name."""
    try:
        folders = sorted(path for path in folder.iterdir() if path.is_dir() and not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    return {path.name: find_images(path) for path in folders if path.name not in ("__MACOSX", "mpidict-runs")}


def read_grey(path: Path, tile: tuple[int, int] = (TILE, TILE)) -> list[np.ndarray]:
    """Every page of an image, as the mean of its channels. Patches are normalized later, so units do not matter."""
    images = []
    for pixels in read_pictures(path):
        height, width, _ = pixels.shape
        if height < tile[0] or width < tile[1]:
            raise InputError(f"{path} is {width}×{height} pixels, smaller than a tile of {tile[1]}×{tile[0]}")
        grey = pixels.mean(axis=2, dtype=float)
        grey -= grey.min()
        images.append((grey / (grey.max() or 1)).astype(np.float32))
    return images


def read_textures(
    train: Path, test: Path | None, holdout: float, seed: int
) -> tuple[Dataset, Dataset | None]:
    """Tiles at random places. Without `test`, test tiles are cut from a part of the images that no other touches."""
    rng = np.random.default_rng([seed, 0, 2])
    training, testing = _read_classes(train), {} if test is None else _read_classes(test)
    if test is None and holdout:
        for name, images in training.items():
            training[name], testing[name] = _hold_out(images, holdout)
            if not testing[name]:
                raise InputError(
                    f"{train / name} has too little to hold a part out for testing: "
                    f"give it an image with a side of {2 * TILE} pixels or a second image, or pass --holdout 0"
                )
    each = max(_LEAST_TEST_TILES, _TEST_TILES // len(training))
    return _random_tiles(training, _TRAIN_TILES, rng), _random_tiles(testing, each, rng) if testing else None


def tile_grid(image: np.ndarray, tile: tuple[int, int]) -> ImageTiles:
    """Tiles side by side over `image`; an even selection of them if they are very many."""
    tops, lefts = (np.arange(0, side - size + 1, size) for side, size in zip(image.shape, tile, strict=True))
    starts = (tops[:, None] * image.shape[1] + lefts).ravel()
    starts = starts[np.linspace(0, len(starts) - 1, min(len(starts), _PREDICTION_TILES)).round().astype(int)]
    return ImageTiles(image.ravel(), starts, np.full(len(starts), image.shape[1]), tile)


def _read_classes(folder: Path) -> ClassImages:
    classes = find_classes(folder)
    if not classes:
        raise InputError(f"{folder} has no class folders: put each class's images in a folder named after it")
    for name, paths in classes.items():
        if not paths:
            raise InputError(f"the class {name!r} has no samples: there is no image in {folder / name}")
    by_class: ClassImages = {name: [] for name in classes}
    pixels = 0
    for name, paths in classes.items():
        for path in paths:
            pages = read_grey(path)
            by_class[name] += pages
            pixels += sum(page.size for page in pages)
            if pixels > MOST_PIXELS:
                raise InputError(
                    f"the images in {folder} have more than {MOST_PIXELS:,} pixels, which is the limit"
                )
    return by_class


def _hold_out(images: Iterable[np.ndarray], fraction: float) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The bottom of each image, or the right end of a low one. Those too small to cut go whole to one side."""
    kept, held, small = [], [], []
    for image in images:
        axis = 0 if len(image) >= 2 * TILE else 1
        side = image.shape[axis]
        if side < 2 * TILE:
            small.append(image)
            continue
        first, second = np.split(image, [np.clip(round(side * (1 - fraction)), TILE, side - TILE)], axis)
        kept.append(first)
        held.append(second)
    cut = max(1, min(len(small) - 1, round(len(small) * (1 - fraction))))
    return kept + small[:cut], held + small[cut:]


def _random_tiles(classes: ClassImages, each: int, rng: np.random.Generator) -> Dataset:
    """Up to `each` different tiles of every class, all places in its images being equally likely."""
    starts, widths, labels, base = [], [], [], 0
    for name, images in classes.items():
        height, width = np.array([image.shape for image in images]).T
        places = np.cumsum([0, *(height - TILE + 1) * (width - TILE + 1)])
        bases = base + np.cumsum([0, *height * width])
        drawn = rng.choice(places[-1], min(each, places[-1]), replace=False)
        index = np.searchsorted(places, drawn, side="right") - 1
        top, left = np.divmod(drawn - places[index], width[index] - TILE + 1)
        starts.append(bases[index] + top * width[index] + left)
        widths.append(width[index])
        labels += [name] * len(drawn)
        base = bases[-1]
    pixels = np.concatenate([image.ravel() for images in classes.values() for image in images])
    return Dataset(
        ImageTiles(pixels, np.concatenate(starts), np.concatenate(widths), (TILE, TILE)), np.array(labels)
    )
