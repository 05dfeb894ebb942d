"""The pursuit of a lone agent, compiled. With the atoms' Gram matrix a step needs no product with the residual."""

import numpy as np

from mpidict.coding.local.descent import index_mask_of
from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.products import add_rows, copy_row, correlate_packed, dot
from mpidict.kernels.simd import (
    epsilon,
    fma,
    index_of_largest,
    lanes_of,
    load,
    maximum,
    minimum,
    splat,
    store,
    track_largest,
)

# So many samples are correlated with the atoms together.
_TILE = 64
# The rows of `work` hold w·r/‖x‖ and the denominator of the gain, both for atoms of unit length.
_CORRELATION, _REMAINING = range(2)
# The squared length of a residual may differ from its prediction by this share of that, and so many roundings of ‖x‖².
_PREDICTION_SHARE, _PREDICTION_ROUNDING = 0.01, 32


@inner_kernel(inlined=True)
def precision_limits(like: np.ndarray) -> tuple[float, float]:
    """The limits under which rounding decides: an atom's squared distance from the span, and (w·r)² over ‖x‖²."""
    eps = epsilon(like)
    return like.dtype.type(np.sqrt(eps) / 3), like.dtype.type((8 * eps) ** 2)


@inner_kernel(inlined=True)
def _project(
    work: np.ndarray, projections: np.ndarray, t: int, scale: float, step: float, index_mask: int
) -> int:
    """Scale row `t` of `projections` to w·q, take a `step` along q, and return the atom that would gain most."""
    real = work.dtype.type
    zero, least, scales, steps = splat(real(0)), splat(precision_limits(work)[0]), splat(scale), splat(-step)
    best, one, steep = zero, splat(real(1)), splat(real(1e30))
    for at in range(0, work.shape[1], lanes_of(work)):
        along = load(projections, t, at) * scales
        correlation = fma(steps, along, load(work, _CORRELATION, at))
        remaining = load(work, _REMAINING, at) - along * along
        store(projections, t, at, along)
        store(work, _CORRELATION, at, correlation)
        store(work, _REMAINING, at, remaining)
        allowed = minimum(maximum(remaining - least, zero) * steep, one)
        gain = correlation * correlation * allowed / maximum(remaining, least)
        best = track_largest(best, gain, at, index_mask)
    return index_of_largest(best, index_mask)


@kernel(error_model="numpy")
def pursue(
    block: np.ndarray,
    gram: np.ndarray,
    panels: np.ndarray,
    scales: np.ndarray,
    samples: np.ndarray,
    atoms: np.ndarray,
    codes: np.ndarray,
    residuals: np.ndarray,
) -> np.ndarray:
    """Fill in the `atoms`, `codes` and `residuals` of the samples. The first four are as `LocalSolver` has them.

    A Gram matrix squares the condition number, so atoms that overlap much can lead its arithmetic astray. The result
    says of each sample whether its residual is not as long as the steps predicted, so that its codes are not to be
    used.
    """
    is_unsound = np.zeros(len(samples), np.bool_)
    real, (n_samples, n_features), most = block.dtype.type, samples.shape, atoms.shape[1]
    padded, index_mask, (least, rounding) = gram.shape[1], index_mask_of(gram), precision_limits(block)
    correlations, work = np.zeros((_TILE, padded), block.dtype), np.zeros((2, padded), block.dtype)
    # Rows a power of two apart would share a set of the cache.
    projections = np.zeros((most, padded + 16), block.dtype)
    factors, pivots, order = (
        np.zeros(most, block.dtype),
        np.zeros(most, block.dtype),
        np.arange(max(most, _TILE)),
    )
    for start in range(0, n_samples, _TILE):
        count = min(_TILE, n_samples - start)
        correlate_packed(samples[start:], order, count, panels, correlations)
        for row in range(start, start + count):
            size = np.sqrt(dot(samples, row, samples, row, n_features))
            shrink = splat(real(1) / size if size > 0 else real(0))
            for at in range(0, padded, lanes_of(work)):
                store(
                    work, _CORRELATION, at, load(correlations, row - start, at) * load(scales, 0, at) * shrink
                )
                store(work, _REMAINING, at, splat(real(1)))
                store(projections, 0, at, splat(real(0)))
            chosen, code, used = atoms[row], codes[row], 0
            atom = _project(work, projections, 0, real(0), real(0), index_mask)
            while work[_CORRELATION, atom] ** 2 > rounding and work[_REMAINING, atom] > least:
                pivots[used] = real(1) / np.sqrt(work[_REMAINING, atom])
                chosen[used], code[used] = atom, work[_CORRELATION, atom] * pivots[used]
                used += 1
                if used == most:
                    break
                t = used - 1
                for s in range(t):
                    factors[s] = -projections[s, atom]
                copy_row(projections, t, gram, atom, padded)
                add_rows(projections, t, factors, projections, order, t, padded)
                work[_REMAINING, atom] = 0
                atom = _project(work, projections, t, pivots[t], code[t], index_mask)
            predicted = 1.0
            for t in range(used):
                predicted -= np.float64(code[t]) ** 2
            for t in range(used - 1, -1, -1):
                code[t] *= pivots[t]
                for s in range(t):
                    code[s] -= projections[s, chosen[t]] * code[t]
                code[t] *= size * scales[0, chosen[t]]
                factors[t] = -code[t]
            copy_row(residuals, row, samples, row, n_features)
            add_rows(residuals, row, factors, block, chosen, used, n_features)
            if used:
                left = (np.sqrt(dot(residuals, row, residuals, row, n_features)) / size) ** 2
                slack = _PREDICTION_SHARE * predicted + _PREDICTION_ROUNDING * epsilon(block)
                is_unsound[row] = not (abs(left - predicted) <= slack and left <= 1)
    return is_unsound
