"""Writing an array from all ranks at once, so that none holds more than a row of its tiles. All here is collective."""

import glob
import gzip
import itertools
import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mpidict.formats.arrays import RawArray, Target, Volume
from mpidict.formats.arrays.pictures import with_pixels, write_pages
from mpidict.formats.arrays.raw import slabs
from mpidict.formats.arrays.slices import read_slice
from mpidict.formats.arrays.source import Box, lengths
from mpidict.network.ranks import Ranks
from mpidict.store import writing
from mpidict.store.blockwise import SharedFile, fill
from mpidict.store.visibility import check_shared
from mpidict.tasks.denoise.blocks.frames import rearranged
from mpidict.tasks.denoise.blocks.pixels import as_samples

_BOX_SAMPLES = 2**22

Cuts = dict[str, np.ndarray]
Observer = Callable[[Box, np.ndarray], None]


def array_bytes(volume: Volume, dtype: np.dtype | None = None) -> int:
    return math.prod(volume.shape) * (dtype or volume.dtype).itemsize


def copied(volume: Volume, path: Path, world: Ranks) -> Volume:
    """The volume, read from a plain copy at `path`."""
    array, boxes = RawArray(path, 0, volume.shape, volume.dtype), slabs(volume.shape, volume.chunk)

    def reserve() -> None:
        with writing.reporting(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            writing.reserve(path, array.stop)

    def copy(file: SharedFile) -> None:
        for box in boxes[world.share(len(boxes))]:
            array.write(file.write, box, volume.read(box))

    world.on_root(reserve)
    check_shared(path, world, writing=True)
    fill(path, path, world, copy)
    return replace(volume, read=array.read, chunk=None)


def write_volume(
    result: Volume,
    cuts: Cuts,
    target: Target,
    path: Path,
    scratch: Path,
    world: Ranks,
    observe: Observer | None,
) -> None:
    """`cuts` are where the tiles of `result` meet. `observe` sees the values of each box that this rank writes.

    The file gets its name when it is whole. A zipped one is first written plainly, in the folder `scratch`.
    """

    def remove_leftovers() -> None:
        for leftover in path.resolve().parent.glob(f".{glob.escape(path.resolve().name)}.*{writing.PARTIAL}"):
            leftover.unlink(missing_ok=True)

    def compress() -> None:
        with writing.reporting(path), plain.open("rb") as source, partial_file.open("wb") as file:
            with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as zipped:
                shutil.copyfileobj(source, zipped, 2**22)
            plain.unlink()

    world.on_root(remove_leftovers)
    with writing.staging(path.resolve(), world) as partial_file:
        plain = scratch / "output" if path.suffix.lower() == ".gz" else partial_file
        _write(result, cuts, target, plain, path, world, observe)
        if plain != partial_file:
            world.on_root(compress)


def write_slices(
    result: Volume,
    cuts: Cuts,
    sources: Sequence[Path],
    outputs: Sequence[Path],
    scratch: Path,
    world: Ranks,
    observe: Observer | None,
) -> None:
    """Each slice like its source, streamed from a plain copy. They get their names when all are whole."""
    array, waiting = (
        RawArray(scratch / "output", 0, result.shape, result.dtype),
        outputs[0].parent / writing.PARTIAL,
    )
    own = range(len(outputs))[world.share(len(outputs))]
    target = Target(result.axes or "", result.dtype, lambda _: 0, no_data=result.no_data)

    def write_own() -> None:
        with writing.reporting(outputs[0].parent):
            waiting.mkdir(parents=True, exist_ok=True)
        for index in own:
            pixels = array.read((slice(index, index + 1), *(slice(0, length) for length in result.shape[1:])))
            like = with_pixels(read_slice(sources[index]), np.atleast_3d(pixels[0]))
            write_pages(waiting / outputs[index].name, [like.pixels], [like])

    def publish() -> None:
        with writing.reporting(outputs[0].parent):
            for output in outputs:
                (waiting / output.name).replace(output)
            shutil.rmtree(waiting)
            array.path.unlink()

    _write(result, cuts, target, array.path, outputs[0].parent, world, observe)
    world.raise_collectively(write_own)
    world.on_root(publish)


def _write(
    result: Volume, cuts: Cuts, target: Target, file: Path, path: Path, world: Ranks, observe: Observer | None
) -> None:
    """Into `file`, which stands for `path` in messages."""
    axes, shape = result.axes or "", lengths(result, target.axes)
    boxes = _boxes(target.axes, shape, cuts)
    own, extremes, sums = boxes[world.share(len(boxes))], np.full(2, -np.inf), np.zeros(3)

    def create() -> int | str:
        with writing.reporting(path):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.touch()
            place = target.create(file)
            end = 0 if isinstance(place, str) else place + array_bytes(result, target.dtype)
            writing.reserve(file, max(end, file.stat().st_size))
        return place

    def block(box: Box) -> np.ndarray:
        parts = dict(zip(target.axes, box, strict=True))
        box = tuple(parts[axis] for axis in axes)
        samples = result.read(box)
        if observe or (target.scaling, target.no_data) != (result.scaling, result.no_data):
            values = replace(result, read=lambda _: samples).values(box)
            if observe:
                observe(box, values)
            if target.scaling != result.scaling or (target.dtype.kind == "f" and target.no_data is None):
                plain = (values.astype(float) - target.scaling[1]) / target.scaling[0]
                samples = as_samples(plain, target.dtype, plain if target.dtype.kind == "f" else samples)
        if target.finish:
            known = samples[np.isfinite(samples)].astype(float)
            np.maximum(extremes, [-known.min(initial=np.inf), known.max(initial=-np.inf)], out=extremes)
            sums[:] += [known.size, known.sum(), known @ known]
        return np.ascontiguousarray(rearranged(samples, axes, target.axes), target.dtype)

    def write_raw(shared: SharedFile) -> None:
        for box in own:
            RawArray(file, int(place), shape, target.dtype).write(shared.write, box, block(box))

    def write_hdf5(**driver: object) -> None:
        with writing.reporting(path):
            with writing.open_to_write(file, "r+", **driver) as opened:
                for box in own:
                    opened[place][box] = block(box)
            writing.sync(file)

    place = world.on_root(create)
    check_shared(file, world, str(path), writing=True)
    if isinstance(place, int):
        fill(file, path, world, write_raw)
    elif writing.is_parallel(world):
        world.raise_collectively(partial(write_hdf5, driver="mpio", comm=world.comm))
    else:
        for turn in range(min(world.size, len(boxes))):
            world.raise_collectively(write_hdf5 if turn == world.rank else lambda: None)
    if finish := target.finish:
        (least, greatest), (count, total, squares) = world.max(extremes), world.sum(sums)
        mean = total / max(count, 1)
        world.on_root(
            lambda: finish(
                file, (-least, greatest, mean, math.sqrt(max(0, squares / max(count, 1) - mean**2)))
            )
        )


def _boxes(axes: str, shape: tuple[int, ...], cuts: Cuts) -> list[Box]:
    """Tiles, joined along the axis that varies fastest so that writes are long, and split if then too large."""
    space = [axis for axis in axes if axis in cuts]
    edges = {
        axis: cuts[axis]
        if axis in cuts
        else np.arange(length + 1)
        if axis != "C" and index < axes.index(space[0])
        else np.array([0, length])
        for index, (axis, length) in enumerate(zip(axes, shape, strict=True))
    }
    first, last = space[0], space[-1]
    edges[last] = edges[last][[0, -1]]
    pieces = -(-math.prod(int(one[1]) for one in edges.values()) // _BOX_SAMPLES)
    # Each piece reads its tiles again, so a few are cut from the slowest axis, and the rest from the fastest.
    across = min(pieces, 4)
    edges[first] = np.unique(np.linspace(edges[first][:-1], edges[first][1:], across + 1).astype(int))
    edges[last] = np.unique(
        np.append(cuts[last][:: max(1, (len(cuts[last]) - 1) * across // pieces)], cuts[last][-1])
    )
    spans = [list(map(slice, one[:-1].tolist(), one[1:].tolist())) for one in edges.values()]
    return list(itertools.product(*spans))
