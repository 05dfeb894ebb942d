"""Tables with biclusters planted in them."""

import numpy as np


def plant(n_samples=45, n_features=200, blocks=3, width=15, height=3.0, seed=0, background=False):
    """The table, each sample's cluster, and each block's features. `background` adds a cluster with no block."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n_samples) % (blocks + background)
    columns = rng.permutation(n_features) // width == np.arange(blocks)[:, None]
    signs = rng.choice([-1, 1], n_features)
    signal = height * signs * ((labels[:, None] == np.arange(blocks)) @ columns)
    return signal + rng.normal(size=signal.shape), labels, columns


def overlap(found, planted):
    """The Jaccard index of the planted feature set that is matched worst."""
    return min(max((one & other).sum() / (one | other).sum() for other in found) for one in planted)
