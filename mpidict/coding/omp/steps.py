"""The steps of a pursuit with no Gram matrix, compiled. An agent's arithmetic is the same on whatever rank it lies."""

import numpy as np

from mpidict.coding.omp.gram import precision_limits
from mpidict.coding.omp.state import ATOM, CHANGE, DONE, GAIN, READY, SIZE, STALE, OwnAtoms, PursuitState
from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.products import add_row, copy_row, correlate, dot
from mpidict.kernels.simd import fma, lanes_of, load_to, prefetch, splat, store_to, store_totals

# An atom that keeps less than this share of its squared length beside the basis is orthogonalized a second time.
_ORTHOGONALIZE_AGAIN = 0.25


@inner_kernel()
def _correlate_two(
    atoms: np.ndarray, candidates: np.ndarray, basis: np.ndarray, t: int, is_cold: bool, out: np.ndarray
) -> None:
    """The rows of `out`, padded to fours, get the products of the candidates with rows `t` − 1 and `t` of `basis`.

    If `is_cold`, the candidates lie scattered over a block that no cache holds, and are fetched ahead.
    """
    s = max(t - 1, 0)
    length, last, zero = atoms.shape[1], len(candidates) - 1, splat(atoms.dtype.type(0))
    for i in range(0, len(candidates), 4):
        j0, j1 = candidates[i], candidates[min(i + 1, last)]
        j2, j3 = candidates[min(i + 2, last)], candidates[min(i + 3, last)]
        n0, n1 = candidates[min(i + 4, last)], candidates[min(i + 5, last)]
        n2, n3 = candidates[min(i + 6, last)], candidates[min(i + 7, last)]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
        for at in range(0, length, lanes_of(atoms)):
            if is_cold:
                for coming in (n0, n1, n2, n3):
                    prefetch(atoms, coming, at)
            w0, w1 = load_to(atoms, j0, at, length), load_to(atoms, j1, at, length)
            w2, w3 = load_to(atoms, j2, at, length), load_to(atoms, j3, at, length)
            a, b = load_to(basis, s, at, length), load_to(basis, t, at, length)
            a0, a1, a2, a3 = fma(a, w0, a0), fma(a, w1, a1), fma(a, w2, a2), fma(a, w3, a3)
            b0, b1, b2, b3 = fma(b, w0, b0), fma(b, w1, b1), fma(b, w2, b2), fma(b, w3, b3)
        store_totals(out, 0, i, a0, a1, a2, a3)
        store_totals(out, 1, i, b0, b1, b2, b3)


@inner_kernel(inlined=True)
def _observed_part(target: np.ndarray, state: PursuitState, row: int, atoms: np.ndarray, atom: int) -> None:
    """Row 0 of `target` becomes the atom, with zeros where the sample has no entry."""
    length = atoms.shape[1]
    for at in range(0, length, lanes_of(atoms)):
        part = load_to(atoms, atom, at, length)
        if len(state.observed):
            part = part * load_to(state.observed, row, at, length)
        store_to(target, 0, at, length, part)


@inner_kernel(allocates=True)
def _start_denominators(state: PursuitState, row: int, k: int, own: OwnAtoms, vector: np.ndarray) -> None:
    """For agent `k`'s new candidates: their squared lengths, less their parts along all the q but the last."""
    size, length, older = state.candidates.sizes[row, k], own.atoms.shape[1], state.counts[row] - 1
    places, remaining = state.candidates.places[row, k], state.candidates.remaining[row, k]
    for i in range(size):
        remaining[i] = own.energies[places[i]]
        if len(state.observed):
            _observed_part(vector, state, row, own.atoms, places[i])
            remaining[i] = dot(vector, 0, vector, 0, length)
    if older > 0:
        products = np.empty((size + 4, older + 4), own.atoms.dtype)
        correlate(own.atoms, places, size, state.bases[row, :older], products)
        for i in range(size):
            remaining[i] -= dot(products, i, products, i, older)


@inner_kernel(allocates=True)
def _offer(
    state: PursuitState, row: int, k: int, own: OwnAtoms, is_cold: bool, products: np.ndarray, vector: np.ndarray
) -> None:
    """Local agent `k` offers its best candidate. The gain is zero if none will do."""
    atoms, energies, basis, t = own.atoms, own.energies, state.bases[row], state.counts[row]
    real, (least, rounding), is_new = atoms.dtype.type, precision_limits(atoms), state.listed[row] == t
    places = state.candidates.places[row, k, : state.candidates.sizes[row, k]]
    remaining, before = state.candidates.remaining[row, k], state.candidates.correlations[row, k]
    _correlate_two(atoms, places, basis, t, is_cold or is_new, products)
    along, correlations, count = products[0], products[1], np.uint64(len(places))
    if is_new:
        _start_denominators(state, row, k, own, vector)
        for i in range(count):
            before[i] = correlations[i]
    # Gains are shares of ‖r‖², so that they stay in range. One under the precision would change nothing.
    energy = dot(basis, t, basis, t, atoms.shape[1])
    best, atom, shrink = real(np.finfo(atoms.dtype).eps), -1, real(1) / np.sqrt(energy)
    rounding *= state.energies[row] / energy
    gains = along
    for i in range(count):
        remaining[i] -= along[i] * along[i] if t else real(0)
        gains[i] = (correlations[i] * shrink) * (correlations[i] * shrink) / remaining[i]
    for i in range(count):
        if gains[i] >= best:
            place = places[i]
            is_sound = (
                remaining[i] > least * energies[place] and gains[i] * remaining[i] > rounding * energies[place]
            )
            if is_sound and (gains[i] > best or place < atom):
                best, atom = gains[i], place
    change = size = 0.0
    if not own.offers_all:
        for i in range(count):
            weight = 1.0 / energies[places[i]] / state.energies[row]
            change += weight * np.float64(correlations[i] - before[i]) ** 2
            size += weight * np.float64(before[i]) ** 2
    offer = state.offers[row, k]
    offer[GAIN], offer[CHANGE], offer[SIZE] = best * (atom >= 0), change, size
    state.offered_atoms[row, k, ATOM] = own.first + atom


@inner_kernel()
def _choose(state: PursuitState, row: int, own: OwnAtoms, offers: np.ndarray, atoms: np.ndarray) -> None:
    """Choose the first of the best among all agents' `offers`, which `atoms` shows as integers, or end the search."""
    winner, change, size, t = 0, 0.0, 0.0, state.counts[row]
    for agent in range(len(offers)):
        winner = agent if offers[agent, GAIN] > offers[winner, GAIN] else winner
        change, size = change + offers[agent, CHANGE], size + offers[agent, SIZE]
    if not offers[winner, GAIN] > 0:
        state.status[row] = DONE if own.offers_all or state.listed[row] == t else STALE
    elif change > own.stale_at * size:
        state.status[row] = STALE
    else:
        state.chosen[row, t] = atoms[winner, ATOM]


@inner_kernel()
def _project(state: PursuitState, row: int, own: OwnAtoms, vector: np.ndarray, out: np.ndarray, i: int) -> None:
    """Row `i` of `out` becomes the residual that the chosen atom leaves. Only the atom's rank can do this."""
    basis, t, length = state.bases[row], state.counts[row], own.atoms.shape[1]
    coordinates = state.coordinates[row, t]
    _observed_part(vector, state, row, own.atoms, state.chosen[row, t] - own.first)
    whole = square = dot(vector, 0, vector, 0, length)
    coordinates[:t] = 0
    for _ in range(2):
        for s in range(t):
            along = dot(vector, 0, basis, s, length)
            add_row(vector, 0, -along, basis, s, length)
            coordinates[s] += along
        square = dot(vector, 0, vector, 0, length)
        if square > _ORTHOGONALIZE_AGAIN * whole:
            break
    copy_row(out, i, basis, t, length)
    if square > 0:
        factor = dot(vector, 0, basis, t, length) / square
        add_row(out, i, -factor, vector, 0, length)
        # The new q points the way in which r moves, which may be against the atom.
        coordinates[t] = np.sqrt(square) if factor > 0 else -np.sqrt(square)


@inner_kernel()
def _accept(state: PursuitState, row: int, residuals: np.ndarray, i: int) -> None:
    """Step to the residual in row `i`. The way there is the next q, so no rank but the atom's own needs the atom."""
    basis, t = state.bases[row], state.counts[row]
    real, length = basis.dtype.type, basis.shape[1]
    add_row(basis, t, real(-1), residuals, i, length)
    step = np.sqrt(dot(basis, t, basis, t, length))
    if not step > 0:
        copy_row(basis, t, residuals, i, length)
        state.status[row] = DONE
        return
    inverse = splat(real(1) / step)
    for at in range(0, length, lanes_of(basis)):
        store_to(basis, t, at, length, load_to(basis, t, at, length) * inverse)
    copy_row(basis, t + 1, residuals, i, length)
    state.steps[row, t], state.counts[row] = step, t + 1
    state.status[row] = DONE if t + 2 == len(basis) else READY


@kernel(error_model="numpy")
def advance(state: PursuitState, rows: np.ndarray, own: OwnAtoms, residuals: np.ndarray, alone: bool) -> None:
    """Step to the `residuals`, if there are any, and make the next offers for the samples in `rows`.

    A rank that is `alone` has all the agents, and goes on until a sample is done or needs a new working set.
    """
    products = np.empty((2, state.candidates.places.shape[2] + 4), own.atoms.dtype)
    vector, residual = np.empty_like(own.atoms[:1]), np.empty_like(own.atoms[:1])
    for i, row in enumerate(rows):
        if len(residuals):
            _accept(state, row, residuals, i)
        while state.status[row] == READY:
            for k in range(state.offers.shape[1]):
                _offer(state, row, k, own, not (alone or own.offers_all), products, vector)
            if not alone:
                break
            _choose(state, row, own, state.offers[row], state.offered_atoms[row])
            if state.status[row] == READY:
                _project(state, row, own, vector, residual, 0)
                _accept(state, row, residual, 0)


@kernel(error_model="numpy")
def choose(state: PursuitState, rows: np.ndarray, own: OwnAtoms, offers: np.ndarray, atoms: np.ndarray) -> None:
    """Choose the next atom of each of the `rows` from the `offers`, which are (agents, rows, numbers)."""
    for i, row in enumerate(rows):
        _choose(state, row, own, offers[:, i], atoms[:, i])


@kernel(error_model="numpy")
def project(state: PursuitState, rows: np.ndarray, own: OwnAtoms, residuals: np.ndarray) -> None:
    """Fill in the `residuals` that the chosen atoms leave, for `rows` whose chosen atoms this rank has."""
    vector = np.empty_like(own.atoms[:1])
    for i, row in enumerate(rows):
        _project(state, row, own, vector, residuals, i)


@kernel(error_model="numpy")
def substitute(
    state: PursuitState, rows: np.ndarray, own: OwnAtoms, t: int, fits: np.ndarray, codes: np.ndarray
) -> None:
    """Find the `codes` of step `t` for `rows` whose atoms of that step this rank has, and take them off the `fits`.

    A row of `fits` has the coordinates of what is yet to be explained, over ‖x‖. Its last entry adds up the lengths of
    the parts that were taken off, in proportion to which they were rounded.
    """
    for row in rows:
        coordinates, fit = state.coordinates[row, t], fits[row]
        code = fit[t] / coordinates[t]
        for s in range(t + 1):
            fit[s] -= code * coordinates[s]
        fit[-1] += abs(code) * np.sqrt(own.energies[state.chosen[row, t] - own.first])
        codes[row, t] = code * np.sqrt(state.energies[row])
