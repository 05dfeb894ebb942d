"""Wiener filtering across a group of patches, compiled.

With a group's noisy patches as the rows of Z and the estimate's as those of G, each less their mean patch, the
filter takes λ·(G·Gᵀ + λI)⁻¹·Z from Z. That is Wiener's factor s²/(s² + λ) on each principal component of G, where
λ is the noise's energy in a patch, found with a Cholesky factor in place of the components.
"""

import numpy as np

from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.products import add_padded_row
from mpidict.kernels.simd import fma, lanes_of, load, load_to, splat, store, store_to, total

# The share that is believed of the noise's variance that seems to remain in the estimate.
_TRUST = 0.7
# The least share of the noise's variance that is taken to remain in the estimate.
_LEAST_LEFT = 0.05
# A patch whose row of G has less energy than this share of λ gets no further weight for that.
_EVEN_WEIGHTS = 0.05
# A group is replaced by its mean patch if ‖G‖²/λ is below this.
_FLAT = 0.2
# The estimate stands if a row of G has this many times the energy λ, since float32 cannot then tell λ from rounding.
_RESOLVED = 3e5


@kernel(error_model="numpy")
def filter_groups(
    noisy: np.ndarray,
    estimate: np.ndarray,
    corners: np.ndarray,
    runs: np.ndarray,
    kaiser: np.ndarray,
    noise_share: float,
    variance: float,
    sums: np.ndarray,
) -> None:
    """Add the filtered groups of two windows, (channels, places), to `sums` as `aggregate` does.

    What is filtered is the estimate with `noise_share` of its difference from `noisy` given back. A group has a
    multiple of four members.
    """
    members, side, lanes, channels = corners.shape[1], kaiser.shape[1], lanes_of(sums), len(noisy)
    n_pixels, step = len(runs) * side, 2 * lanes_of(sums)
    split, width = members + -members % step, n_pixels + -n_pixels % step
    guides, mixed = np.zeros((members + 1, width), np.float32), np.zeros((members + 1, width), np.float32)
    columns = np.zeros((n_pixels, split), np.float32)
    system, scales = np.zeros((members, split + width), np.float32), np.empty(members, np.float32)
    energies = np.empty(members, np.float32)
    for channel in range(channels):
        for group in corners:
            removed = _gather(noisy, estimate, channel, group, runs, side, noise_share, guides, mixed)
            # Where the estimate took away less than the noise, some of the noise is still in it.
            left = _TRUST * max(1 - removed / (members * n_pixels * variance), _LEAST_LEFT)
            ridge = np.float32(n_pixels * variance * (noise_share**2 + (1 - noise_share**2) * left))
            _centre(guides, mixed, system, split, energies)
            # The methods `sum` and `max` would make every rank load SciPy along with this kernel.
            energy = largest = np.float32(0)
            for one in energies:
                energy, largest = energy + one, max(largest, one)
            factor, weight = np.float32(1), np.float32(1)
            if largest > _RESOLVED * ridge:
                for member in range(members):
                    for at in range(0, width, lanes):
                        store(mixed, member, at, load(guides, member, at) + load(guides, members, at))
                factor, weight = np.float32(0), np.float32(1 / members)
            elif energy > _FLAT * ridge:
                for member in range(members):
                    for pixel in range(np.uint64(n_pixels)):
                        columns[pixel, member] = guides[member, pixel]
                factor, weight = ridge, 1 / (1 + _solve(columns, ridge, system, split, scales))
            even = _EVEN_WEIGHTS * ridge
            for member, corner in enumerate(group):
                # A patch that is unlike the rest of its group keeps more of its own noise.
                own = splat(np.float32(weight * (energy / members + even) / (energies[member] + even)))
                for index, run in enumerate(runs):
                    for at in range(0, side, lanes):
                        first, last = index * side + at, (index + 1) * side
                        noise = load_to(system, member, split + first, split + last)
                        values = fma(splat(-factor), noise, load_to(mixed, member, first, last))
                        place, stop, other = corner + run + at, corner + run + side, channels + channel
                        share = own * load_to(kaiser, index, at, side)
                        before = load_to(sums, channel, place, stop)
                        store_to(sums, channel, place, stop, fma(share, values, before))
                        store_to(sums, other, place, stop, share + load_to(sums, other, place, stop))


@inner_kernel()
def _gather(
    noisy: np.ndarray,
    estimate: np.ndarray,
    channel: int,
    group: np.ndarray,
    runs: np.ndarray,
    side: int,
    noise_share: float,
    guides: np.ndarray,
    mixed: np.ndarray,
) -> float:
    """Fill the rows of `guides` and `mixed`, and return the energy of noisy − estimate in the group."""
    removed, share = splat(np.float32(0)), splat(np.float32(noise_share))
    for member, corner in enumerate(group):
        for index, run in enumerate(runs):
            for at in range(0, side, lanes_of(noisy)):
                place, stop = corner + run + at, corner + run + side
                guide = load_to(estimate, channel, place, stop)
                difference = load_to(noisy, channel, place, stop) - guide
                removed = fma(difference, difference, removed)
                store_to(guides, member, index * side + at, (index + 1) * side, guide)
                store_to(mixed, member, index * side + at, (index + 1) * side, fma(share, difference, guide))
    return total(removed)


@inner_kernel()
def _centre(
    guides: np.ndarray, mixed: np.ndarray, system: np.ndarray, split: int, energies: np.ndarray
) -> None:
    """Turn `guides` into G with its mean in the last row, and put Z in `system` from column `split`.

    `energies` gets that of each row of G.
    """
    members, lanes, zero = len(system), lanes_of(system), splat(np.float32(0))
    for at in range(0, guides.shape[1], lanes):
        guide_mean = mixed_mean = zero
        for member in range(members):
            guide_mean = guide_mean + load(guides, member, at)
            mixed_mean = mixed_mean + load(mixed, member, at)
        guide_mean = guide_mean * splat(np.float32(1 / members))
        mixed_mean = mixed_mean * splat(np.float32(1 / members))
        store(guides, members, at, guide_mean)
        for member in range(members):
            store(guides, member, at, load(guides, member, at) - guide_mean)
            store(system, member, split + at, load(mixed, member, at) - mixed_mean)
    for member in range(members):
        squares = zero
        for at in range(0, guides.shape[1], lanes):
            squares = fma(load(guides, member, at), load(guides, member, at), squares)
        energies[member] = total(squares)


@inner_kernel()
def _solve(
    columns: np.ndarray, ridge: float, system: np.ndarray, split: int, scales: np.ndarray
) -> np.float32:
    """Turn Z into (G·Gᵀ + λI)⁻¹·Z, where `columns` is Gᵀ. Returns log det(I + G·Gᵀ/λ), which grows with what is kept.

    The columns of `system` before `split` become the upper Cholesky factor, four rows at a time.
    """
    (members, width), lanes, volume = system.shape, lanes_of(system), 0.0
    for first in range(0, members, 4):
        start, product = first - first % (2 * lanes), 1.0
        for i in range(first, first + 4):
            for at in range(start, split, lanes):
                store(system, i, at, splat(np.float32(0)))
        _add_products(system, first, 1, columns, False, columns, 0, len(columns), start, split)
        _add_products(system, first, -1, system, False, system, 0, first, start, width)
        for i in range(first, first + 4):
            pivot = max(system[i, i], 0.0) + ridge
            scales[i], product = 1 / np.sqrt(pivot), product * pivot / ridge
            for at in range(start, width, lanes):
                store(system, i, at, load(system, i, at) * splat(scales[i]))
            for j in range(i + 1, first + 4):
                add_padded_row(system, j, -system[i, j], system, i, width)
        volume += np.log(product)
    for first in range(members - 4, -1, -4):
        _add_products(system, first, -1, system, True, system, first + 4, members, split, width)
        for i in range(first + 3, first - 1, -1):
            for at in range(split, width, lanes):
                solved = load(system, i, at) * splat(scales[i])
                store(system, i, at, solved)
                for j in range(first, i):
                    store(system, j, at, fma(splat(-system[j, i]), solved, load(system, j, at)))
    return np.float32(volume)


@inner_kernel(inlined=True)
def _add_products(
    target: np.ndarray,
    i: int,
    sign: int,
    factors: np.ndarray,
    by_row: bool,
    source: np.ndarray,
    begin: int,
    end: int,
    start: int,
    stop: int,
) -> None:
    """target[i:i + 4, start:stop] += sign·Fᵀ·source[begin:end, start:stop], two vectors at a time.

    F is factors[begin:end, i:i + 4], or if `by_row` the transpose of factors[i:i + 4, begin:end].
    """
    signs, row = splat(np.float32(sign)), np.uint64(i)
    r1, r2, r3 = row + np.uint64(1), row + np.uint64(2), row + np.uint64(3)
    for left in range(start, stop, 2 * lanes_of(target)):
        right = left + lanes_of(target)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(np.float32(0))
        for j in range(np.uint64(begin), np.uint64(end)):
            if by_row:
                f0, f1, f2, f3 = factors[row, j], factors[r1, j], factors[r2, j], factors[r3, j]
            else:
                f0, f1, f2, f3 = factors[j, row], factors[j, r1], factors[j, r2], factors[j, r3]
            a, b = load(source, j, left), load(source, j, right)
            a0, a1 = fma(splat(f0), a, a0), fma(splat(f1), a, a1)
            b0, b1 = fma(splat(f0), b, b0), fma(splat(f1), b, b1)
            a2, a3 = fma(splat(f2), a, a2), fma(splat(f3), a, a3)
            b2, b3 = fma(splat(f2), b, b2), fma(splat(f3), b, b3)
        for k, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
            store(target, i + k, left, fma(signs, a, load(target, i + k, left)))
            store(target, i + k, right, fma(signs, b, load(target, i + k, right)))
