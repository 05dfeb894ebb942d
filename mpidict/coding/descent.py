"""Greedy coordinate descent on a Gram matrix, compiled."""

import numpy as np
from numba import njit

from mpidict.coding.sweep import sweep


@njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
def descend(
    gram: np.ndarray,
    scales: np.ndarray,
    atoms: np.ndarray,
    gradients: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    residuals: np.ndarray,
    alpha: float,
    ridge: float,
    positive: bool,
    tol: float,
    forcing: float,
    max_steps: int,
) -> int:
    """Improve each row of `codes` in place, keeping `residuals` = target − codes·atoms true.

    `gradients` is residuals·atomsᵀ on entry. `gram` is (atoms·atomsᵀ + ridge·I) brought to a unit
    diagonal by `scales` on both sides, its rows padded with zeros to whole vectors. `weights` has
    one row, or one for each sample. A sample is done when its largest step is within `tol` of its
    largest code, or `forcing` of its first step. Returns how many were not done in `max_steps`.
    """
    n_samples, n_atoms = codes.shape
    real = codes.dtype.type
    l1, l2, zero = real(alpha), real(ridge), real(0)
    no_negatives = real(np.inf) if positive else zero
    noise = real(4 * np.finfo(codes.dtype).eps)
    index_mask = 1
    while index_mask < gram.shape[1]:
        index_mask = 2 * index_mask + 1
    work = np.zeros((1, 3, gram.shape[1]), codes.dtype)
    low, span, back = work[0, 0], work[0, 1], work[0, 2]
    changed = np.empty(n_atoms + 1, np.uint32)
    is_changed = np.zeros(n_atoms, np.uint8)
    unfinished = 0
    for sample in range(n_samples):
        code, gradient, residual = codes[sample], gradients[sample], residuals[sample]
        weight = weights[sample if len(weights) > 1 else 0]
        for j in range(n_atoms):
            threshold = l1 * weight[j] * scales[j]
            low[j] = (gradient[j] - l2 * code[j]) * scales[j] - threshold
            span[j] = threshold + threshold + no_negatives
            back[j] = -code[j] / scales[j]
        n_changed = 0
        atom, step, enough = 0, zero, zero
        for count in range(max_steps + 1):
            atom = sweep(work, 0, gram, atom, step, index_mask)
            j = np.uint64(atom)
            step = max(low[j], min(low[j] + span[j], back[j]))
            if count == 0:
                enough = real(forcing) * abs(step)
            enough = max(
                enough, real(tol) * abs(back[j]), noise * (abs(back[j]) + l1 * weight[j] * scales[j])
            )
            if not abs(step) > enough:
                break
            back[j] -= step
            changed[n_changed] = j
            n_changed += 1 - is_changed[j]
            is_changed[j] = 1
        else:
            unfinished += 1
        for index in range(n_changed):
            k = changed[index]
            is_changed[k] = 0
            new = zero - back[k] * scales[k]
            change, direction = new - code[k], atoms[k]
            code[k] = new
            for feature in range(len(residual)):
                residual[feature] -= change * direction[feature]
    return unfinished
