"""Correlations with a large block in 16-bit fixed point: good enough to screen its atoms, and about twice as quick.

Atoms and samples are scaled to a length of at most 1 and rounded to multiples of 1/32767, so no sum leaves 32 bits.
Integer sums are exact, so a row's result does not depend on the rows that go with it. Two features share one float32
entry, which is only ever moved.
"""

import numpy as np

from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.simd import add_pair_products, lanes_of, load, splat, store_scaled

# A panel has so many atoms.
PANEL = 32
_ONE = 32767


@inner_kernel(inlined=True)
def _round_row(target: np.ndarray, source: np.ndarray, factor: float) -> None:
    for f in range(np.uint64(len(source))):
        target[f] = np.int16(np.rint(source[f] * factor))


@kernel(error_model="numpy")
def quantize(blocks: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The atoms times their `scales`, as (agents, panels, pairs of features, atoms in a panel)."""
    n_agents, width, n_features = blocks.shape
    panels = np.zeros((n_agents, -(-width // PANEL), (n_features + 1) // 2, PANEL), np.float32)
    rounded = np.zeros(2 * panels.shape[2], np.int16)
    pairs = rounded.view(np.float32)
    for k in range(n_agents):
        for atom in range(width):
            _round_row(rounded, blocks[k, atom], np.float64(scales[k, atom]) * _ONE)
            panel, slot = panels[k, atom // PANEL], np.uint64(atom % PANEL)
            for pair in range(np.uint64(len(pairs))):
                panel[pair, slot] = pairs[pair]
    return panels


@inner_kernel(allocates=True)
def quantize_samples(
    samples: np.ndarray, rows: np.ndarray, count: int, n_features: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` of `rows` at unit length, in pairs of features, and their lengths."""
    rounded, lengths = (
        np.zeros((count, n_features + n_features % 2), np.int16),
        np.zeros(count, samples.dtype),
    )
    for i in range(count):
        sample, square = samples[rows[i], :n_features], 0.0
        for f in range(np.uint64(n_features)):
            square += np.float64(sample[f]) ** 2
        lengths[i] = np.sqrt(square)
        if 0 < square < np.inf:
            _round_row(rounded[i], sample, _ONE / np.sqrt(square))
    return rounded.view(np.float32), lengths


@inner_kernel(inlined=True)
def error_bound(n_features: int) -> float:
    """The greatest error of a correlation over the sample's length, as each feature is off by half a step at most."""
    return 1.1 * np.sqrt(n_features) / _ONE


@inner_kernel()
def correlate_quantized(
    samples: np.ndarray, lengths: np.ndarray, panels: np.ndarray, out: np.ndarray
) -> None:
    """out[i, j] ≈ sample i · scaled atom j, six samples at a time. The rows of `out` are padded to whole panels."""
    zero, lanes, last, unit = splat(np.float32(0)), lanes_of(panels), len(samples) - 1, 1 / _ONE**2
    for index in range(len(panels)):
        panel = panels[index]
        for i0 in range(0, len(samples), 6):
            i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
            i4, i5 = min(i0 + 4, last), min(i0 + 5, last)
            x0, x1, x2 = samples[i0], samples[i1], samples[i2]
            x3, x4, x5 = samples[i3], samples[i4], samples[i5]
            for at in range(0, PANEL, 2 * lanes):
                a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = zero
                for f in range(np.uint64(len(panel))):
                    v, w = load(panel, f, at), load(panel, f, at + lanes)
                    a0, b0 = add_pair_products(splat(x0[f]), v, a0), add_pair_products(splat(x0[f]), w, b0)
                    a1, b1 = add_pair_products(splat(x1[f]), v, a1), add_pair_products(splat(x1[f]), w, b1)
                    a2, b2 = add_pair_products(splat(x2[f]), v, a2), add_pair_products(splat(x2[f]), w, b2)
                    a3, b3 = add_pair_products(splat(x3[f]), v, a3), add_pair_products(splat(x3[f]), w, b3)
                    a4, b4 = add_pair_products(splat(x4[f]), v, a4), add_pair_products(splat(x4[f]), w, b4)
                    a5, b5 = add_pair_products(splat(x5[f]), v, a5), add_pair_products(splat(x5[f]), w, b5)
                for i, a, b in (
                    (i0, a0, b0),
                    (i1, a1, b1),
                    (i2, a2, b2),
                    (i3, a3, b3),
                    (i4, a4, b4),
                    (i5, a5, b5),
                ):
                    store_scaled(out, i, index * PANEL + at, a, lengths[i] * unit)
                    store_scaled(out, i, index * PANEL + at + lanes, b, lengths[i] * unit)
