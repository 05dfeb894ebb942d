"""The chance that a thing is real, by empirical Bayes.

Alone, a thing needs the strength that noise seldom reaches anywhere. The more things like it the block holds, the less
it needs. The false discoveries thus stay few beside the true ones, and nearly none where nothing happens.
"""

import numpy as np

from mpidict.tasks.denoise.heights.bank import Bank
from mpidict.tasks.denoise.heights.search import Things

# A thing that has no like is as likely to be real as not at this strength.
_LONE_STRENGTH = 5.2
# The prior odds of a thing are this share of how often its like occurs, since its height is not known beforehand.
_OCCAM = 0.25
# In an image or a volume it is this share. The scene's own fine structure passes for things there.
_OCCAM_ALONE = 0.08
# This many of its like are put down to chance.
_BY_CHANCE = 1.0
_ROUNDS = 4


def chances(bank: Bank, things: Things, counts: np.ndarray) -> np.ndarray:
    """One for each of the `things`, from 0 to 1. Each adds its entry of `counts` to the number of its like."""
    footprints, decays = things.peaks[:, 0], things.peaks[:, 1]
    kinds, (in_space, in_time) = ((things.heights > 0).astype(int), footprints, decays), bank.likeness
    volumes = bank.areas[footprints] * (bank.courses**2).sum(axis=1)[decays]
    trials = bank.frames * bank.inside.sum() * np.sqrt(bank.choices[footprints] / volumes) / 2
    against, others = np.exp(-things.evidence), np.zeros(len(footprints))
    occam = _OCCAM if bank.frames > 1 else _OCCAM_ALONE
    for _ in range(_ROUNDS + 1):
        odds = np.exp(-(_LONE_STRENGTH**2) / 2) + occam * np.maximum(others - _BY_CHANCE, 0) / trials
        found, totals = odds / (odds + against), np.zeros((2, len(in_space), len(in_time)))
        np.add.at(totals, kinds, found * counts)
        others = (in_space @ totals @ in_time)[kinds] - found * counts
    return found
