"""Writing the formats whose samples run from black to white: PNG, JPEG and van Hateren's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mpidict.formats.arrays.appearance import CMYK, Picture, as_stored, usual_channels
from mpidict.formats.arrays.pictures.sources import shown_bits
from mpidict.formats.arrays.sink import ArraySink, SinkArray, converted_encoding, whole_sink
from mpidict.formats.arrays.source import ArraySource, Location, slabs, those_that_hold

# The range of floats is judged from about so many of them.
_ENOUGH_SAMPLES = 2**18


def picture_of(source: ArraySource) -> Picture:
    """The source's own, or else that of an array which is grey or RGB."""
    return source.picture or Picture(colours=usual_channels(source.lengths("C")[0])["colours"])


def beyond_one_picture(
    source: ArraySource, holds_alpha: bool = False, holds_cmyk: bool = False
) -> str | None:
    """In words, what a file of one grey or RGB picture could not hold of the `source`."""
    picture, (channels,) = picture_of(source), source.lengths("C")
    pages = np.prod(source.shape) // np.prod(source.lengths("YXC"))
    lost = {
        f"{pages} pages": pages > 1,
        "an alpha channel": picture.alpha is not None and not holds_alpha,
        "CMYK": picture.colours == CMYK and not holds_cmyk,
        f"{channels} bands": channels - (picture.alpha is not None) not in (1, 3, picture.colours),
    }
    return next(iter(those_that_hold(lost)), None)


def display_sink(
    name: str,
    sources: Sequence[ArraySource],
    output: Location,
    depths: tuple[int, ...],
    write: Callable[[Path, np.ndarray, Picture], None],
    keeps_spacing: bool = False,
) -> ArraySink:
    """`write` is given unsigned samples of (rows, columns, channels) as they are stored, with one of the `depths`."""
    (source,) = sources
    encoding = source.encoding if source.in_memory else converted_encoding(source)

    def write_samples(scratch: Path, blocks: list[np.ndarray]) -> None:
        # A picture's range is that of the input, since the result may overshoot it.
        picture = picture_of(source)
        if not source.in_memory:
            picture = replace(picture, bits=shown_bits(blocks[0], 8 * blocks[0].itemsize))
        samples, bits = _rescaled(blocks[0], picture, depths)
        write(scratch, as_stored(samples, picture.orientation), replace(picture, bits=bits))

    lost = {
        "the mark for missing data": encoding.no_data,
        "its voxel size": source.spacing and not keeps_spacing,
        "the values' units, since it runs from black to white": not source.in_memory
        and encoding.dtype not in ("u1", "u2"),
    }
    arrays = [SinkArray("YXC", source.lengths("YXC"), encoding)]
    sink = whole_sink(name, output.path, arrays, write_samples)
    return replace(sink, holds_floats=False, warnings=those_that_hold(lost))


def _rescaled(samples: np.ndarray, picture: Picture, depths: tuple[int, ...]) -> tuple[np.ndarray, int]:
    """The samples from black to white, and which of the `depths` they then have."""
    is_plain = samples.dtype.kind == "u" and samples.itemsize <= 2 and not picture.premultiplied
    if is_plain and picture.bits in depths:
        return samples, picture.bits
    colours, alpha = np.split(samples, [samples.shape[2] - (picture.alpha is not None)], axis=2)
    opaque = _opaque(alpha, picture)
    if picture.premultiplied:
        colours = colours / (np.where(alpha > 0, alpha, opaque).astype(np.float32) / opaque)
    black, white, wanted = _shown_range(colours, picture, samples.dtype.kind == "f")
    bits = next((depth for depth in depths if depth >= wanted), depths[-1])
    result = np.empty(samples.shape, np.uint8 if bits <= 8 else np.uint16)
    for (rows,) in slabs(samples.shape[:1], samples=_ENOUGH_SAMPLES // samples[0].size):
        shares = np.dstack([(colours[rows].astype(float) - black) / (white - black), alpha[rows] / opaque])
        result[rows] = np.rint(shares.clip(0, 1) * (2**bits - 1))
    return result, bits


def _opaque(alpha: np.ndarray, picture: Picture) -> float:
    if alpha.dtype.kind == "u" and alpha.itemsize <= 2 and picture.bits:
        return 2.0**picture.bits - 1
    largest = float(alpha.max(initial=0))
    return next((level for level in (1.0, 255.0, 65535.0) if largest <= level), largest)


def _shown_range(colours: np.ndarray, picture: Picture, are_floats: bool) -> tuple[float, float, int]:
    """The values to show as black and as white, and the bits that the steps between them deserve."""
    if picture.bits:
        return 0.0, 2.0**picture.bits - 1, picture.bits
    least, greatest = float(colours.min()), float(colours.max())
    if are_floats:
        # Percentiles and a margin, because noise and ringing carry some values past the nominal range.
        step = max(1, round((colours.size / _ENOUGH_SAMPLES) ** 0.5))
        low, high = np.percentile(colours[::step, ::step], [1, 99])
        for white, bits in ((1.0, 16), (255.0, 8)):
            visible = greatest >= white / 64 or least == greatest
            if visible and low >= -0.5 * white and high <= 1.5 * white:
                return 0.0, white, bits
    return least, greatest if greatest > least else least + max(1.0, abs(least)), 16
