"""The search for things, compiled. `bank` says how the arrays are laid out.

A peak is a row of four numbers: its footprint, its decay, the frame in which it begins, and its place.
"""

import numpy as np

from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.simd import (
    fma,
    lanes_of,
    load,
    lowest_bit,
    maximum,
    minimum,
    nonzero_lanes,
    splat,
    store,
)

# A score in one frame counts towards the activity of its place from this strength on.
SPIKE = 2.0


@kernel()
def correlate(source: np.ndarray, taps: np.ndarray, step: int, target: np.ndarray) -> None:
    """Filter along the axis whose neighbours lie `step` apart. Places too near a frame's ends are left as they are."""
    lanes, margin = lanes_of(source), len(taps) // 2 * step
    last = source.shape[1] - margin - 4 * lanes
    for frame in range(len(source)):
        for start in range(margin, last + 4 * lanes, 4 * lanes):
            at = min(start, last)
            a = b = c = d = splat(np.float32(0))
            for index in range(len(taps)):
                tap, place = splat(taps[index]), at - margin + index * step
                a = fma(tap, load(source, frame, place), a)
                b = fma(tap, load(source, frame, place + lanes), b)
                c = fma(tap, load(source, frame, place + 2 * lanes), c)
                d = fma(tap, load(source, frame, place + 3 * lanes), d)
            for index, sums in enumerate((a, b, c, d)):
                store(target, frame, at + index * lanes, sums)


@kernel()
def median_of_five(source: np.ndarray, step: int, target: np.ndarray) -> None:
    """The median of five places that lie `step` apart. Places too near a frame's ends are left as they are."""
    lanes = lanes_of(source)
    last = source.shape[1] - 2 * step - lanes
    for frame in range(len(source) if last >= 2 * step else 0):
        for start in range(2 * step, last + lanes, lanes):
            at = min(start, last)
            a, b = load(source, frame, at - 2 * step), load(source, frame, at - step)
            c, d = load(source, frame, at + step), load(source, frame, at + 2 * step)
            first, second = maximum(minimum(a, b), minimum(c, d)), minimum(maximum(a, b), maximum(c, d))
            own = minimum(load(source, frame, at), maximum(first, second))
            store(target, frame, at, maximum(own, minimum(first, second)))


@kernel()
def match(
    blurred: np.ndarray,
    points: np.ndarray,
    scale: float,
    rates: np.ndarray,
    floor: float,
    starts: np.ndarray,
    first_label: int,
    excesses: np.ndarray,
    labels: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Apply a footprint's matched filter, for a decay at each of the `rates`, and note where it is the best so far.

    The filter is `scale` times the sum of `blurred` over the `points`. `starts` begin the vectors that cover the
    block, and their number is even. `excesses` has the most by which the square of a score has exceeded its `floor`,
    and `labels` says which template that was. The decays are labelled from `first_label` on.
    `powers` gets the sum over all frames of the squared scores, for each decay and each lane of those vectors.
    With no decay, it is of what they exceed the square of `SPIKE` by, which tells rare spikes from noise better.
    """
    lanes, zero, energies = lanes_of(blurred), splat(np.float32(0)), np.zeros(len(rates), np.float32)
    one, steep = splat(np.float32(1)), splat(np.float32(1e30))
    # The last row has the filter in space of one frame, and the others those in time, which go backwards.
    sums, latest = np.zeros((len(rates) + 1, len(starts) * lanes), np.float32), len(rates)
    for frame in range(len(blurred) - 1, -1, -1):
        for index in range(0, len(starts), 2):
            first, second, a, b = starts[index], starts[index + 1], zero, zero
            for point in points:
                a, b = a + load(blurred, frame, first + point), b + load(blurred, frame, second + point)
            store(sums, latest, index * lanes, a)
            store(sums, latest, (index + 1) * lanes, b)
        for decay, rate in enumerate(rates):
            energies[decay] = 1 + rate * rate * energies[decay]
            factor = np.float32(scale * scale / energies[decay])
            cut, label = splat(np.float32(0 if rate else SPIKE**2)), splat(np.float32(first_label + decay))
            factors, least = splat(factor), splat(np.float32(floor))
            for index, at in enumerate(starts):
                values = fma(splat(rate), load(sums, decay, index * lanes), load(sums, latest, index * lanes))
                store(sums, decay, index * lanes, values)
                squares = factors * values * values
                before = load(powers, decay, index * lanes) if frame < len(blurred) - 1 else zero
                store(powers, decay, index * lanes, before + maximum(squares - cut, zero))
                if nonzero_lanes(maximum(squares - least, zero)):
                    best, theirs = load(excesses, frame, at), load(labels, frame, at)
                    is_better = minimum(maximum(squares - least - best, zero) * steep, one)
                    store(labels, frame, at, fma(is_better, label - theirs, theirs))
                    store(excesses, frame, at, maximum(squares - least, best))


@kernel()
def take_peaks(
    excesses: np.ndarray,
    labels: np.ndarray,
    inside: np.ndarray,
    steps: np.ndarray,
    decays: int,
    peaks: np.ndarray,
) -> int:
    """Fill `peaks` with the local maxima of what `match` has left, return their number, and clear the `excesses`."""
    (frames, places), count, lanes = excesses.shape, 0, lanes_of(excesses)
    for frame in range(frames):
        for at in range(0, places - lanes, lanes):
            bits = nonzero_lanes(load(excesses, frame, at))
            while bits:
                place = at + lowest_bit(bits)
                bits &= bits - 1
                most = max(excesses[max(frame - 1, 0), place], excesses[min(frame + 1, frames - 1), place])
                for step in steps:
                    for other in (max(place - step, 0), min(place + step, places - 1)):
                        most = max(most, excesses[frame, other] * inside[other])
                if excesses[frame, place] >= most and inside[place] and count < len(peaks):
                    peaks[count, 0], peaks[count, 1] = divmod(int(labels[frame, place]), decays)
                    peaks[count, 2], peaks[count, 3], count = frame, place, count + 1
    for frame in range(frames):
        for place in range(places):
            excesses[frame, place] = 0
    return count


@inner_kernel()
def _span(course: np.ndarray, most: int) -> tuple[int, float]:
    """How many frames of a `course` there are within the `most` that are left, and the length of that part."""
    count, energy = 0, 0.0
    while count < min(len(course), most) and course[count]:
        count, energy = count + 1, energy + course[count] ** 2
    return count, np.sqrt(energy)


@inner_kernel()
def _score(array: np.ndarray, peak: np.ndarray, pixels: tuple, courses: np.ndarray) -> float:
    (bounds, offsets, values), footprint, decay, first, place = pixels, peak[0], peak[1], peak[2], peak[3]
    (count, length), score = _span(courses[decay], len(array) - first), 0.0
    for lag in range(count):
        row, even, odd = array[first + lag], np.float32(0), np.float32(0)
        for pixel in range(np.uint64(bounds[footprint]), np.uint64(bounds[footprint + 1])):
            even, odd = odd, even + values[pixel] * row[np.uint64(place + offsets[pixel])]
        score += courses[decay, lag] * (even + odd)
    return score / length


@kernel(error_model="numpy")
def score(
    array: np.ndarray, peaks: np.ndarray, pixels: tuple, courses: np.ndarray, scores: np.ndarray
) -> None:
    """What the matched filter of each of the `peaks` finds in the `array`. See `Bank.pixels`."""
    for index in range(len(peaks)):
        scores[index] = _score(array, peaks[index], pixels, courses)


@kernel(error_model="numpy")
def measure_clutter(
    array: np.ndarray, peaks: np.ndarray, surroundings: tuple, courses: np.ndarray, results: np.ndarray
) -> None:
    """Fit a trend to the surroundings of each of the `peaks`, weighted by its course. See `Bank.surroundings`.

    `results` gets the root mean square of what the trend leaves.
    """
    bounds, offsets, trends, fits = surroundings
    values, terms = np.empty(len(offsets), np.float32), np.empty(trends.shape[1], np.float32)
    for index in range(len(peaks)):
        footprint, decay, first, place = peaks[index, 0], peaks[index, 1], peaks[index, 2], peaks[index, 3]
        (count, length), squares = _span(courses[decay], len(array) - first), 0.0
        start, stop = np.uint64(bounds[footprint]), np.uint64(bounds[footprint + 1])
        for lag in range(count):
            row, weight = array[first + lag], np.float32(courses[decay, lag] / length)
            for pixel in range(start, stop):
                values[pixel] = weight * row[np.uint64(place + offsets[pixel])] + (
                    values[pixel] if lag else 0
                )
        for term in range(len(terms)):
            fitted = np.float32(0)
            for pixel in range(start, stop):
                fitted += fits[pixel, term] * values[pixel]
            terms[term] = fitted
        for pixel in range(start, stop):
            left = values[pixel]
            for term in range(len(terms)):
                left -= trends[pixel, term] * terms[term]
            squares += left * left
        results[index] = np.sqrt(squares / max(1, bounds[footprint + 1] - bounds[footprint]))


@kernel(error_model="numpy")
def pursue(
    peaks: np.ndarray,
    strengths: np.ndarray,
    floors: np.ndarray,
    filters: tuple,
    pixels: tuple,
    courses: np.ndarray,
    explained: np.ndarray,
) -> None:
    """Matching pursuit among the `peaks`, in their order. It adds the templates that it takes to `explained`.

    Each of the `strengths` loses what its one of the `filters` finds in the templates before it, and becomes zero if
    that leaves it under its entry of `floors`.
    """
    bounds, offsets, values = pixels
    for index in range(len(peaks)):
        footprint, decay, first, place = peaks[index, 0], peaks[index, 1], peaks[index, 2], peaks[index, 3]
        sign = 1 if strengths[index] > 0 else -1
        left = sign * strengths[index] - abs(_score(explained, peaks[index], filters, courses))
        strengths[index] = sign * left if left >= floors[index] else 0
        count, length = _span(courses[decay], len(explained) - first)
        for lag in range(count if strengths[index] else 0):
            row, height = explained[first + lag], np.float32(strengths[index] * courses[decay, lag] / length)
            for pixel in range(np.uint64(bounds[footprint]), np.uint64(bounds[footprint + 1])):
                row[np.uint64(place + offsets[pixel])] += height * values[pixel]
