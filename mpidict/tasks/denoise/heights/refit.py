"""Giving a thing back what the residual has of it, by least squares, which has no bias."""

import math
from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.heights.bank import Bank
from mpidict.tasks.denoise.heights.chances import chances
from mpidict.tasks.denoise.heights.search import Things

# A thing's position is refitted in full if it has lost this share of its height.
_LOSS_OF_POSITION = 0.2
# Its shape and its course are refitted in full from this share on.
_LOSS_OF_SHAPE = 0.6
# In a series of volumes, at most one thing is refitted for this many values. Where there are more, they are no events.
_VALUES_A_THING = 1500
# A thing is passed over if its chance of being real is under the first of these, and refitted in full from the second.
_LEAST_CHANCE, _FULL_CHANCE = 0.3, 0.7


@dataclass(frozen=True)
class Refit:
    """Moves things out of the flattened `residuals`, the first of which is that of the channel they were found in.

    A thing is left alone if it has lost under the share `least_loss` of its height, and refitted in full from twice
    that on. Where the filters have kept a height, their estimate of it has less noise than least squares has.
    """

    bank: Bank
    residuals: list[np.ndarray]
    least_loss: float

    def need(self, losses: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        """How far things with these `losses` are refitted, from 0 to 1."""
        return np.minimum(np.maximum(losses / heights / self.least_loss - 1, 0), 1)

    def all(self, things: Things) -> np.ndarray:
        """Refit those of the `things` that need it and seem real, and say which those were."""
        needs = self.need(things.losses, things.heights)
        weights = np.interp(chances(self.bank, things, needs), [_LEAST_CHANCE, _FULL_CHANCE], [0, 1])
        chosen = np.flatnonzero(weights * needs)
        if self.bank.frames > 1 and len(self.bank.sides) > 2:
            chosen = chosen[: 16 + self.bank.frames * math.prod(self.bank.sides) // _VALUES_A_THING]
        for index in chosen:
            self._one(things.peaks[index], things.heights[index], weights[index])
        return weights * needs > 0

    def _one(self, peak: np.ndarray, height: float, weight: float) -> None:
        """Move a share `weight` of the thing at a `peak`, which has that `height`."""
        footprint, decay, first, place = peak.tolist()
        (pixels, basis), (frames, courses) = (
            self.bank.footprints[footprint].trimmed,
            self.bank.course_basis(decay, first),
        )
        places = place + self.bank.box[pixels]
        basis = basis * self.bank.inside[places]
        # At the edge of the block only a part of the footprint is there.
        basis[0] /= np.sqrt(basis[0] @ basis[0])
        shares = np.zeros((len(courses), len(basis)), np.float32)
        for residual in self.residuals:
            block = residual[frames].take(places, axis=1)
            found = courses @ block @ basis.T
            if residual is self.residuals[0]:
                if not (own := weight * self.need(found[0, 0], height)):
                    return
                shares[0] = shares[:, 0] = own * min(1, found[0, 0] / height / _LOSS_OF_SHAPE)
                shares[0, 1 : 1 + len(self.bank.sides)] = own * min(
                    1, found[0, 0] / height / _LOSS_OF_POSITION
                )
                shares[0, 0] = own
            residual[frames, places] = block - courses.T @ (shares * found) @ basis
