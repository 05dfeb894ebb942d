"""A round of `admm` around its exchange, compiled so that each array is passed over once.

It does what `Admm._step_in_numpy` does, in the same order, so that the two agree to the bit.
"""

import numpy as np

from mpidict.kernels.jit import kernel
from mpidict.kernels.simd import lanes_of, load_to, maximum, minimum, splat, store_to, total


@kernel()
def reflect(residuals: np.ndarray, z: np.ndarray, reciprocal: float, messages: np.ndarray) -> None:
    """messages = 2ν − Z, with ν = `reciprocal`·residuals. All are (rows, features)."""
    factor, n_features = splat(z.dtype.type(reciprocal)), z.shape[1]
    for row in range(len(z)):
        for at in range(0, n_features, lanes_of(z)):
            dual = load_to(residuals, row, at, n_features) * factor
            store_to(messages, row, at, n_features, dual + (dual - load_to(z, row, at, n_features)))


@kernel()
def step(
    residuals: np.ndarray,
    z: np.ndarray,
    v: np.ndarray,
    box: np.ndarray,
    pool: np.ndarray,
    starts: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    duals: np.ndarray,
    squares: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Update samples `first` to `last` from the `pool` of messages. Arrays have a row for each agent and sample.

    Local agent k hears `sources[starts[k] : starts[k + 1]]`, with those `weights`. `v` is empty without a `box`.
    `factors` are 1/c, ω, ωρ and the box's share of the step. `duals`, unless empty, gets ν, and `squares` the squared
    norms that `Admm` tests.
    """
    n_features, n_samples = z.shape[1], squares.shape[2]
    reciprocal, omega = splat(factors[0]), splat(factors[1])
    omega_rho, box_share = splat(factors[2]), splat(factors[3])
    zero = splat(z.dtype.type(0))
    for k in range(len(starts) - 1):
        for sample in range(first, last):
            row = k * n_samples + sample
            change = size = dual_residual = primal_residual = zero
            for at in range(0, n_features, lanes_of(z)):
                residual, centre = load_to(residuals, row, at, n_features), load_to(z, row, at, n_features)
                dual = residual * reciprocal
                z_step = dual - centre
                reflected, constraint_step = dual + z_step, zero
                for edge in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                    theirs = load_to(pool, sources[edge] * n_samples + sample, at, n_features)
                    constraint_step = constraint_step + (theirs - reflected) * splat(weights[edge])
                if len(v):
                    multiplier = load_to(v, row, at, n_features)
                    limit = box_share * load_to(box, min(sample, len(box) - 1), at, n_features)
                    trial = multiplier + box_share * reflected
                    v_step = trial - minimum(maximum(trial, zero - limit), limit) - multiplier
                    store_to(v, row, at, n_features, multiplier + omega * v_step)
                    constraint_step = constraint_step + v_step
                move = z_step - constraint_step
                store_to(residuals, row, at, n_features, residual + omega_rho * move)
                store_to(z, row, at, n_features, centre + omega * z_step)
                if len(duals):
                    store_to(duals, row, at, n_features, dual)
                    change, size = change + move * move, size + dual * dual
                    dual_residual = dual_residual + z_step * z_step
                    primal_residual = primal_residual + constraint_step * constraint_step
            if len(duals):
                squares[0, k, sample], squares[1, k, sample] = total(change), total(size)
                squares[2, k, sample], squares[3, k, sample] = total(dual_residual), total(primal_residual)
