"""The steps of a pursuit with no Gram matrix, compiled. An atom's gain is the same to the bit on whatever rank it lies.

A large block offers only a working set: its atoms that were most correlated with the residual at the last product.
"""

import numpy as np

from mpidict.coding.omp.gram import precision_limits
from mpidict.coding.omp.state import AGREED, ATOM, DONE, GAIN, PROPOSED, READY, STALE, Effort, PursuitState
from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.products import add_row, copy_row, dot
from mpidict.kernels.quantized import PANEL, correlate_quantized, quantize_samples
from mpidict.kernels.simd import (
    fma,
    index_of_largest,
    lanes_of,
    load,
    load_to,
    prefetch,
    splat,
    store_to,
    store_totals,
    track_largest,
)

# A block's atoms are dealt into so many groups. A working set is made of the best among the groups' best atoms.
_GROUPS = 1024
_BISECTIONS = 14


@inner_kernel()
def _list_largest(
    best: np.ndarray, bound: float, index_mask: int, lanes: int, first: int, listed: np.ndarray
) -> None:
    """Fill `listed` with the places of the largest of the groups' `best`, none of which passes `bound`."""
    real, size = best.dtype.type, len(listed)
    low, high = real(0), real(bound)
    for _ in range(_BISECTIONS):  # At least `size` groups always reach `low`.
        middle, above = (low + high) / real(2), np.int32(0)
        for group in range(len(best)):
            above = np.int32(above + (best[group] >= middle))
        low, high = (middle, high) if above >= size else (low, middle)
    count = 0
    for least in (high, low):
        for group in range(len(best)):
            if not best[group] < least and count < size:
                turn = index_of_largest(splat(best[group]), index_mask) // lanes
                listed[count], best[group] = first + turn * _GROUPS + group, -1
                count += 1


@kernel(error_model="numpy")
def list_candidates(
    residuals: np.ndarray, rows: np.ndarray, panels: np.ndarray, width: int, candidates: np.ndarray
) -> None:
    """Each agent's `candidates` for `rows` become its atoms in `panels` most correlated with their `residuals`."""
    count, lanes = len(rows), lanes_of(residuals)
    size, index_mask = candidates.shape[1] // len(panels), 1
    while index_mask < (width // _GROUPS + 1) * lanes:
        index_mask = 2 * index_mask + 1
    rounded, lengths = quantize_samples(residuals, np.arange(count), count, residuals.shape[1])
    products = np.empty((count, _GROUPS + 16), residuals.dtype)
    for k in range(len(panels)):
        best = np.zeros((count, _GROUPS), residuals.dtype)
        for start in range(0, width, _GROUPS):
            stop, turn = min(_GROUPS, width - start), start // _GROUPS * lanes
            correlate_quantized(
                rounded, lengths, panels[k, start // PANEL : (start + _GROUPS) // PANEL], products
            )
            for i in range(count):
                for at in range(0, stop, lanes):
                    larger = track_largest(load(best, i, at), load(products, i, at), turn, index_mask)
                    store_to(best, i, at, stop, larger)
        for i in range(count):
            listed = candidates[rows[i], k * size : (k + 1) * size]
            _list_largest(best[i, :width], lengths[i], index_mask, lanes, k * width, listed)


@inner_kernel()
def _correlate_two(
    atoms: np.ndarray, candidates: np.ndarray, basis: np.ndarray, s: int, t: int, out: np.ndarray
) -> None:
    """The rows of `out`, padded to fours, get the products of the candidates with rows `s` and `t` of `basis`."""
    length, last, zero = atoms.shape[1], len(candidates) - 1, splat(atoms.dtype.type(0))
    for i in range(0, len(candidates), 4):
        j0, j1 = candidates[i], candidates[min(i + 1, last)]
        j2, j3 = candidates[min(i + 2, last)], candidates[min(i + 3, last)]
        n0, n1 = candidates[min(i + 4, last)], candidates[min(i + 5, last)]
        n2, n3 = candidates[min(i + 6, last)], candidates[min(i + 7, last)]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
        for at in range(0, length, lanes_of(atoms)):
            if not s:  # A new working set lies scattered over a block that no cache holds.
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


@inner_kernel()
def _orthogonalize(vector: np.ndarray, basis: np.ndarray, count: int) -> float:
    """Take the first `count` rows of `basis` off row 0 of `vector`, and return its squared length."""
    length = basis.shape[1]
    for s in range(count):
        add_row(vector, 0, -dot(vector, 0, basis, s, length), basis, s, length)
    return dot(vector, 0, vector, 0, length)


@inner_kernel(inlined=True)
def _is_stale(
    now: np.ndarray, before: np.ndarray, candidates: np.ndarray, energies: np.ndarray, effort: Effort
) -> bool:
    change = size = 0.0
    for i in range(np.uint64(len(now))):
        if energies[candidates[i]] > 0:
            weight = 1.0 / energies[candidates[i]]
            change, size = change + weight * (now[i] - before[i]) ** 2, size + weight * before[i] ** 2
    return change > effort.stale_at * size


@inner_kernel()
def _propose(
    state: PursuitState,
    row: int,
    atoms: np.ndarray,
    first: int,
    energies: np.ndarray,
    effort: Effort,
    whole: bool,
    products: np.ndarray,
    vector: np.ndarray,
) -> None:
    """The message becomes the residual that this rank's best atom would leave. Its gain is zero if none will do."""
    real, length, (least, rounding) = atoms.dtype.type, atoms.shape[1], precision_limits(atoms)
    basis, candidates, remaining = state.bases[row], state.candidates[row], state.remaining[row]
    t, projected = state.counts[row], state.projected[row]
    energy = dot(basis, t, basis, t, length)
    if state.listed[row] == t:
        for i in range(len(candidates)):
            remaining[i] = energies[candidates[i]]
            if len(state.observed):
                _observed_part(vector, state, row, atoms, candidates[i])
                remaining[i] = dot(vector, 0, vector, 0, length)
    for s in range(projected, t + 1, 2):  # The residual comes last, and always lands in the second row.
        _correlate_two(atoms, candidates, basis, s, min(s + 1, t), products)
        for side in range(min(2, t - s)):
            for i in range(np.uint64(len(candidates))):
                remaining[i] -= products[side, i] * products[side, i]
    state.projected[row], correlations, before = t, products[1], state.correlations[row]
    if state.listed[row] == t:
        for i in range(np.uint64(len(candidates))):
            before[i] = correlations[i]
    # Gains are shares of ‖r‖², so that they stay in range. One under the precision would change nothing.
    best, atom, shrink = real(np.finfo(atoms.dtype).eps), -1, real(1) / np.sqrt(energy)
    winner = np.int64(0)
    rounding *= state.energies[row] / energy
    for i in range(np.uint64(len(candidates))):
        products[0, i] = (correlations[i] * shrink) * (correlations[i] * shrink) / remaining[i]
    for i in range(np.uint64(len(candidates))):
        if products[0, i] >= best:
            place = candidates[i]
            sound = (
                remaining[i] > least * energies[place]
                and products[0, i] * remaining[i] > rounding * energies[place]
            )
            if sound and (products[0, i] > best or place < atom):
                best, atom, winner = products[0, i], place, np.int64(i)
    state.messages[row, GAIN], state.numbers[row, ATOM] = best * (atom >= 0), first + atom
    size = effort.working_set
    own = slice(winner - winner % size, winner - winner % size + size)
    if (
        not whole
        and atom >= 0
        and _is_stale(correlations[own], before[own], candidates[own], energies, effort)
    ):
        state.numbers[row, ATOM] = ~(first + atom)
    elif atom >= 0:
        _observed_part(vector, state, row, atoms, atom)
        square = _orthogonalize(vector, basis, t)
        copy_row(state.messages, row, basis, t, length)
        add_row(state.messages, row, -dot(vector, 0, basis, t, length) / square, vector, 0, length)


@inner_kernel()
def _accept(state: PursuitState, row: int, whole: bool, vector: np.ndarray) -> int:
    """Take the step of the message, and return the sample's status."""
    basis, t = state.bases[row], state.counts[row]
    real, length = basis.dtype.type, basis.shape[1]
    if not state.messages[row, GAIN] > 0:
        return DONE if whole or state.listed[row] == t else STALE
    if state.numbers[row, ATOM] < 0:
        return STALE
    copy_row(vector, 0, basis, t, length)
    add_row(vector, 0, real(-1), state.messages, row, length)
    square = _orthogonalize(vector, basis, t)
    if not square > 0:
        return DONE
    basis[t] = 0
    add_row(basis, t, real(1) / np.sqrt(square), vector, 0, length)
    copy_row(basis, t + 1, state.messages, row, length)
    state.chosen[row, t], state.counts[row] = state.numbers[row, ATOM], t + 1
    return DONE if t + 2 == len(basis) else READY


@kernel(error_model="numpy")
def advance(
    state: PursuitState,
    start: int,
    stop: int,
    atoms: np.ndarray,
    first: int,
    energies: np.ndarray,
    effort: Effort,
    whole: bool,
    alone: bool,
) -> None:
    """Take each sample as far as this rank can. Its `atoms` have the places from `first`, and those squared lengths.

    If `whole`, all atoms are candidates. A rank that is `alone` has all the agents, and accepts its own proposals.
    """
    products = np.empty((2, state.candidates.shape[1] + 4), atoms.dtype)
    vector, status = np.empty((1, atoms.shape[1]), atoms.dtype), state.status
    for row in range(start, stop):
        while status[row] == READY or status[row] == AGREED:
            if status[row] == READY:
                _propose(state, row, atoms, first, energies, effort, whole, products, vector)
                status[row] = AGREED if alone else PROPOSED
            else:
                status[row] = _accept(state, row, whole, vector)


@kernel(error_model="numpy")
def substitute(
    state: PursuitState,
    start: int,
    stop: int,
    atoms: np.ndarray,
    first: int,
    low: int,
    high: int,
    places: np.ndarray,
    codes: np.ndarray,
) -> None:
    """Find the codes of steps `high` − 1 down to `low` that are this rank's, and take their parts off the messages.

    A message that it changes gets a gain, so that it prevails.
    """
    length, messages = atoms.shape[1], state.messages
    part, fit = np.empty((1, length), atoms.dtype), np.empty((1, length), atoms.dtype)
    for row in range(start, stop):
        basis, count = state.bases[row], state.counts[row]
        messages[row, GAIN] = 0
        for t in range(min(high, count) - 1, low - 1, -1):
            atom = state.chosen[row, t] - first
            if 0 <= atom < len(atoms):
                # Without the final residual, which is orthogonal to q only as far as rounding goes.
                copy_row(fit, 0, messages, row, length)
                add_row(fit, 0, atoms.dtype.type(-1), basis, count, length)
                _observed_part(part, state, row, atoms, atom)
                code = dot(fit, 0, basis, t, length) / dot(part, 0, basis, t, length)
                add_row(messages, row, -code, part, 0, length)
                places[row, t], codes[row, t], messages[row, GAIN] = atom, code, 1
