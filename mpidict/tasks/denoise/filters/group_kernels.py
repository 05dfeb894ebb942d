"""The work on patches, compiled: block matching, the Haar transform across a group, and aggregation.

A window of the image comes flattened, so that nothing here knows how many dimensions it has. A patch is the
runs of `side` pixels that begin at `runs` from its corner.
"""

import numpy as np

from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.products import copy_row, dot
from mpidict.kernels.simd import (
    fma,
    lanes_of,
    load,
    load_to,
    lowest_bit,
    maximum,
    minimum,
    nonzero_lanes,
    splat,
    store,
    store_to,
    total,
)

_ROOT_HALF = np.float32(np.sqrt(0.5))
# How many low bits of a distance are dropped before sorting. That leaves it good to 0.4%.
_DROPPED_BITS = 15
# For a group of more members than this, a bound on their distance is first found by bisection.
_FEW_MEMBERS = 16
_BISECTIONS = 12
# This share of the residual is added back where the guide is busy, since the residual holds fine detail there.
_TEXTURE = 0.25
# A residual with a greater mean square than this cannot all be noise.
_MOST_NOISE = 1.5
# No key of a candidate sorts before this one.
_LEAST_KEY = -(2**63)


@kernel()
def match(
    window: np.ndarray, barred: np.ndarray, starts: np.ndarray, pixels: np.ndarray, corners: np.ndarray
) -> None:
    """Fill each row of `corners`, which begins with a reference patch, with the patches nearest that, in order.

    A patch's `pixels` lie at those offsets. `barred` is (1, places): infinite where no patch begins, and else zero.
    `starts` begin the vectors that cover its zeros. `window` is (1, places + the largest offset).
    """
    lanes = lanes_of(window)
    energies, distances = np.empty_like(barred), np.empty((8, lanes * len(starts)), np.float32)
    for at in starts:
        sums = load(barred, 0, at)
        for pixel in pixels:
            sums = fma(load(window, 0, at + pixel), load(window, 0, at + pixel), sums)
        store(energies, 0, at, sums)
    references, keys = np.empty((len(pixels), 8), np.float32), np.empty(corners.shape[1], np.int64)
    own_energies, bound = np.empty(8, np.float32), np.inf
    for first in range(0, len(corners), 8):
        for i in range(8):
            own_energies[i] = energies[0, corners[min(first + i, len(corners) - 1), 0]]
            for f, pixel in enumerate(pixels):
                references[f, i] = -2 * window[0, corners[min(first + i, len(corners) - 1), 0] + pixel]
        for index, at in enumerate(starts):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = load(energies, 0, at)
            for f in range(np.uint64(len(pixels))):
                values, r = load(window, 0, at + pixels[f]), references[f]
                s0, s1 = fma(splat(r[0]), values, s0), fma(splat(r[1]), values, s1)
                s2, s3 = fma(splat(r[2]), values, s2), fma(splat(r[3]), values, s3)
                s4, s5 = fma(splat(r[4]), values, s4), fma(splat(r[5]), values, s5)
                s6, s7 = fma(splat(r[6]), values, s6), fma(splat(r[7]), values, s7)
            for i, sums in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                store(distances, i, lanes * index, sums + splat(own_energies[i]))
        for i in range(min(8, len(corners) - first)):
            if len(keys) > _FEW_MEMBERS:
                bound = _bound_nearest(distances, i, len(keys), bound if bound < np.inf else len(pixels))
            _keep_nearest(distances, i, starts, keys, corners[first + i], bound)


@inner_kernel()
def _bound_nearest(distances: np.ndarray, row: int, members: int, guess: float) -> float:
    """A distance within which there are not many more than `members`, by bisection. It spares a long sort its work."""
    low, high, trial = np.float32(0), np.float32(np.inf), np.float32(guess)
    zero, one, steep = splat(np.float32(0)), splat(np.float32(1)), splat(np.float32(1e30))
    for _ in range(_BISECTIONS):
        count = zero
        for at in range(0, distances.shape[1], lanes_of(distances)):
            count = count + minimum(maximum((splat(trial) - load(distances, row, at)) * steep, zero), one)
        if total(count) < members:
            low = trial
        else:
            high = trial
            if total(count) < 1.5 * members:
                break
        trial = np.float32(1.5 * low + 0.01 if high == np.inf else max((low + high) / 2, high / 1.5))
    return float(1.01 * high + 0.01)


@inner_kernel(inlined=True)
def _keep_nearest(
    distances: np.ndarray, row: int, starts: np.ndarray, keys: np.ndarray, group: np.ndarray, bound: float
) -> None:
    """An insertion sort. It begins beside the reference, where near patches are, so that few others get in.

    A key is a distance's leading bits and then its corner, so that rounding seldom decides between two patches.
    """
    lanes, last, count = lanes_of(distances), len(group) - 1, len(starts)
    zero, limit = splat(np.float32(0)), np.float32(bound)
    keys[:], middle = np.int64(np.float32(np.inf).view(np.int32) - 1 >> _DROPPED_BITS) << 32 | group[0], 0
    keys[0] = _LEAST_KEY
    while middle + 1 < count and starts[middle + 1] <= group[0]:
        middle += 1
    for turn in range(count):
        index = middle + (turn // 2 + 1 if turn % 2 else -(turn // 2))
        index += count * ((index < 0) - (index >= count))
        bits = nonzero_lanes(minimum(load(distances, row, lanes * index) - splat(limit), zero))
        while bits:
            lane = lowest_bit(bits)
            bits &= bits - 1
            distance, corner, place = max(distances[row, lanes * index + lane], 0), starts[index] + lane, last
            key = np.int64(np.float32(distance).view(np.int32) >> _DROPPED_BITS) << 32 | corner
            if key < keys[last] and corner != group[0]:
                while key < keys[place - 1]:
                    keys[place] = keys[place - 1]
                    place -= 1
                keys[place] = key
                limit = np.minimum(limit, np.int32((keys[last] >> 32) + 1 << _DROPPED_BITS).view(np.float32))
    for place in range(1, len(group)):
        group[place] = keys[place] & 0xFFFFFFFF


@inner_kernel(inlined=True)
def _butterfly(
    source: np.ndarray, a: int, b: int, sums: np.ndarray, i: int, differences: np.ndarray, j: int
) -> None:
    factor, length = splat(_ROOT_HALF), source.shape[1]
    for at in range(0, length, lanes_of(source)):
        first, second = load_to(source, a, at, length), load_to(source, b, at, length)
        store_to(sums, i, at, length, (first + second) * factor)
        store_to(differences, j, at, length, (first - second) * factor)


@kernel()
def haar_transform(
    window: np.ndarray,
    corners: np.ndarray,
    runs: np.ndarray,
    side: int,
    components: np.ndarray,
    means: np.ndarray,
) -> None:
    """Fill `components`, (channels × groups × members, pixels), less their `means`. A group's mean comes first."""
    members, n_pixels, lanes = corners.shape[1], components.shape[1], lanes_of(window)
    patches, row = np.empty((members, n_pixels), np.float32), 0
    for channel in range(len(window)):
        for group in corners:
            target, first = (patches, 0) if members > 1 else (components, row)
            for member, corner in enumerate(group):
                for index, run in enumerate(runs):
                    for at in range(0, side, lanes):
                        values = load_to(window, channel, corner + run + at, corner + run + side)
                        store_to(target, first + member, index * side + at, (index + 1) * side, values)
            half = members // 2
            while half:
                target, first = (patches, 0) if half > 1 else (components, row)
                for i in range(half):
                    _butterfly(patches, 2 * i, 2 * i + 1, target, first + i, components, row + half + i)
                half //= 2
            for _ in range(members):
                sums = splat(np.float32(0))
                for at in range(0, n_pixels, lanes):
                    sums = sums + load_to(components, row, at, n_pixels)
                means[row] = total(sums) / np.float32(n_pixels)
                for at in range(0, n_pixels, lanes):
                    centred = load_to(components, row, at, n_pixels) - splat(means[row])
                    store_to(components, row, at, n_pixels, centred)
                row += 1


@kernel(error_model="numpy")
def reweight(codes: np.ndarray, knee: float, weights: np.ndarray) -> None:
    """weights = knee/(knee + |codes|), in one pass. Both are (1, entries), and may be the same array."""
    knees, zero, length = splat(knee), splat(np.float32(0)), codes.shape[1]
    for at in range(0, length, lanes_of(codes)):
        values = load_to(codes, 0, at, length)
        store_to(weights, 0, at, length, knees / (knees + maximum(values, zero - values)))


@kernel(error_model="numpy")
def subtract_noise(
    samples: np.ndarray,
    coded: np.ndarray,
    duals: np.ndarray,
    guide_energies: np.ndarray,
    add_back_residual: bool,
    kept: np.ndarray,
) -> None:
    """Turn each sample into x − ν, where `duals` has the ν of those that were `coded`, and the others' is x.

    With `add_back_residual`, a part of ν is given back: what is too much to be noise, or more where the guide is busy.
    `kept` gets ‖x − ν‖².
    """
    n_pixels, index = samples.shape[1], 0
    for row in range(len(samples)):
        source, place = (duals, index) if coded[row] else (samples, row)
        index += coded[row]
        given_back = 0.0
        if add_back_residual:
            excess = max(dot(source, place, source, place, n_pixels) / (_MOST_NOISE * n_pixels), 1.0)
            texture = _TEXTURE * guide_energies[row] / (guide_energies[row] + 1.5 * n_pixels)
            given_back = max(1 - 1 / np.sqrt(excess), texture)
        energy, share = splat(np.float32(0)), splat(np.float32(given_back))
        for at in range(0, n_pixels, lanes_of(samples)):
            dual = load_to(source, place, at, n_pixels)
            fit = load_to(samples, row, at, n_pixels) - dual
            energy = fma(fit, fit, energy)
            store_to(samples, row, at, n_pixels, fma(share, dual, fit))
        kept[row] = total(energy)


@kernel()
def aggregate(
    components: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    corners: np.ndarray,
    runs: np.ndarray,
    kaiser: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Undo `haar_transform`, overwriting `components`, and add each patch times its group's weight and `kaiser` to
    `sums`.

    `kaiser` is (runs, side). `sums` is (2 × channels, places), with the sums of those weights in its second half.
    """
    members, n_pixels, lanes, side = corners.shape[1], components.shape[1], lanes_of(sums), kaiser.shape[1]
    patches, row = np.empty((members, n_pixels), np.float32), 0
    for channel in range(len(weights)):
        for number, group in enumerate(corners):
            for member in range(row, row + members):
                for at in range(0, n_pixels, lanes):
                    with_mean = load_to(components, member, at, n_pixels) + splat(means[member])
                    store_to(components, member, at, n_pixels, with_mean)
            half = 1
            while half < members:
                for i in range(half):
                    _butterfly(components, row + i, row + half + i, patches, 2 * i, patches, 2 * i + 1)
                half *= 2
                for i in range(half):
                    copy_row(components, row + i, patches, i, n_pixels)
            weight = splat(weights[channel, number])
            for member, corner in enumerate(group):
                for index, run in enumerate(runs):
                    for at in range(0, side, lanes):
                        place, stop, other = corner + run + at, corner + run + side, len(weights) + channel
                        share = weight * load_to(kaiser, index, at, side)
                        values = load_to(components, row + member, index * side + at, (index + 1) * side)
                        before = load_to(sums, channel, place, stop)
                        store_to(sums, channel, place, stop, fma(share, values, before))
                        store_to(sums, other, place, stop, share + load_to(sums, other, place, stop))
            row += members


@kernel()
def cover_zeros(values: np.ndarray, length: int, starts: np.ndarray) -> int:
    """Fill in the `starts` of the fewest runs of that `length` which cover all zeros, and return their number."""
    count = at = 0
    while at < len(values):
        if values[at] == 0:
            starts[count] = at
            count, at = count + 1, at + length
        else:
            at += 1
    return count
