"""The lower levels of a pyramid, made from the level above."""

from dataclasses import replace

import numpy as np

from mpidict.formats.arrays.source import ArraySource, Box


def reduced(source: ArraySource, shape: tuple[int, ...]) -> ArraySource:
    """The `source` at a smaller `shape`. Each value is the mean of those that it covers and that are not missing."""
    edges = list(map(_edges, source.shape, shape))

    def read(box: Box) -> np.ndarray:
        covered = tuple(
            slice(int(own[part.start]), int(own[part.stop])) for own, part in zip(edges, box, strict=True)
        )
        sums = source.values(covered).astype(float)
        counts = np.isfinite(sums).astype(np.float32)
        sums[counts == 0] = 0
        for axis, (own, part) in enumerate(zip(edges, box, strict=True)):
            if shape[axis] != source.shape[axis]:
                sums, counts = (
                    np.add.reduceat(one, own[part] - own[part.start], axis) for one in (sums, counts)
                )
        return source.encoding.encode(
            np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)
        )

    return replace(source, shape=shape, read=read)


def _edges(length: int, count: int) -> np.ndarray:
    """Where `count` bins begin and end. Writers reduce by a whole factor, and round the last bin either up or down."""
    factors = range(max(1, length // (count + 1)), -(-length // max(1, count - 1)) + 1)
    whole = [factor for factor in factors if count in (length // factor, -(-length // factor))]
    factor = min(whole, key=lambda one: abs(one - length / count)) if whole else length / count
    return np.minimum(np.rint(np.arange(count + 1) * factor).astype(int), length)
