"""Giving back what the raw data of one block clearly show, and its estimate lacks."""

import numpy as np

from mpidict.tasks.denoise.blocks.frames import MOVING, STILL
from mpidict.tasks.denoise.heights.bank import bank_for
from mpidict.tasks.denoise.heights.changes import SpikeSearch, TransientSearch
from mpidict.tasks.denoise.heights.levels import Noise
from mpidict.tasks.denoise.heights.recurring import LEAST_FRAMES, Recurrence
from mpidict.tasks.denoise.heights.refit import Refit
from mpidict.tasks.denoise.heights.scoring import Scoring
from mpidict.tasks.denoise.heights.search import IsolationSearch, ResidualSearch

# A thing is left alone if it has lost under this share of its height.
_LEAST_LOSS = 0.035
# In a moving scene it is this share. The filters see what lasts in many frames, and know it better than one frame does.
_LEAST_LOSS_IN_MOTION = 0.22
# In a still series of volumes it is this share. No course here fits a block of activation, which the filters keep well.
_LEAST_LOSS_IN_SCANS = 0.12
# Such a series changes its contrast if this share of its voxels mostly steps by over σ from one volume to the next.
_RESTLESS_SHARE = 0.05


def lost_heights(
    noisy: np.ndarray, estimate: np.ndarray, scene: str | None, noise: Noise, with_thin: bool
) -> np.ndarray:
    """What the `estimate` has lost of the things in a `noisy` block of (channels, frames, …), in units of the noise.

    A thing that is found in one channel is refitted in all. Each channel then has its own share of it, and no other's.
    """
    bank, residuals = bank_for(noisy.shape[1], noisy.shape[2:], with_thin), noisy - estimate
    deviations, skews = noise.moments(residuals)
    is_scan = scene == STILL and len(bank.sides) > 2
    if is_scan and _changes_contrast(estimate):
        return np.zeros_like(estimate)
    least_loss = (
        _LEAST_LOSS_IN_MOTION if scene == MOVING else _LEAST_LOSS_IN_SCANS if is_scan else _LEAST_LOSS
    )
    left = [bank.flattened(one) for one in residuals / deviations]
    for channel, own in enumerate(estimate / deviations):
        scoring = Scoring(bank, left[channel], skews[channel])
        refit = Refit(bank, left[channel:] + left[:channel], least_loss)
        if scene == STILL:
            kinds = (SpikeSearch, TransientSearch) if bank.frames >= LEAST_FRAMES else (TransientSearch,)
            for search in [kind(scoring, own) for kind in kinds]:
                things = search.things()
                Recurrence(search, refit).refit_all(things, refit.all(things))
        else:
            before = left[channel].copy()
            refit.all(ResidualSearch(scoring, own).things())
            refit.all(IsolationSearch(scoring, own + bank.unflattened(before - left[channel])).things())
    return residuals - deviations * np.array([bank.unflattened(one) for one in left])


def _changes_contrast(estimate: np.ndarray) -> bool:
    """Whether each volume is unlike the last, as in diffusion MRI. Its changes are then no events."""
    is_large = np.abs(np.diff(estimate[..., ::2, ::2], axis=1)) > 1
    return bool(np.mean(is_large.mean(axis=1) > 0.5) > _RESTLESS_SHARE)
