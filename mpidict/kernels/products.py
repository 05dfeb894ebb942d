"""Compiled products of rows. A row's result is the same to the bit whatever rows go with it, which BLAS's is not."""

from typing import Any

import numpy as np

from mpidict.kernels.jit import inner_kernel, kernel
from mpidict.kernels.simd import (
    fma,
    lanes_of,
    load,
    load_to,
    lowest_bit,
    nonzero_lanes,
    splat,
    store,
    store_to,
    store_totals,
    total,
)

# So many entries of the atoms stay in the nearest cache while the samples go by.
_PANEL_ENTRIES = 2**12


@inner_kernel(inlined=True)
def dot(left: np.ndarray, i: int, right: np.ndarray, j: int, length: int) -> float:
    """left[i, :length] · right[j, :length]."""
    sums = splat(left.dtype.type(0))
    for at in range(0, length, lanes_of(left)):
        sums = fma(load_to(left, i, at, length), load_to(right, j, at, length), sums)
    return total(sums)


@inner_kernel(inlined=True)
def add_row(target: np.ndarray, i: int, factor: float, source: np.ndarray, j: int, length: int) -> None:
    """target[i, :length] += factor·source[j, :length]."""
    factors = splat(factor)
    for at in range(0, length, lanes_of(target)):
        store_to(
            target,
            i,
            at,
            length,
            fma(factors, load_to(source, j, at, length), load_to(target, i, at, length)),
        )


@inner_kernel(inlined=True)
def add_rows(
    target: np.ndarray,
    i: int,
    factors: np.ndarray,
    source: np.ndarray,
    rows: np.ndarray,
    count: int,
    length: int,
) -> None:
    """target[i, :length] += Σ factors[k]·source[rows[k], :length], over k below `count`."""
    lanes = lanes_of(target)
    for a in range(0, length, 4 * lanes):
        b, c, d = a + lanes, a + 2 * lanes, a + 3 * lanes
        s0, s1 = load_to(target, i, a, length), load_to(target, i, b, length)
        s2, s3 = load_to(target, i, c, length), load_to(target, i, d, length)
        for k in range(np.uint64(count)):
            factor, j = splat(factors[k]), rows[k]
            s0, s1 = (
                fma(factor, load_to(source, j, a, length), s0),
                fma(factor, load_to(source, j, b, length), s1),
            )
            s2, s3 = (
                fma(factor, load_to(source, j, c, length), s2),
                fma(factor, load_to(source, j, d, length), s3),
            )
        store_to(target, i, a, length, s0)
        store_to(target, i, b, length, s1)
        store_to(target, i, c, length, s2)
        store_to(target, i, d, length, s3)


@inner_kernel(inlined=True)
def copy_row(target: np.ndarray, i: int, source: np.ndarray, j: int, length: int) -> None:
    for at in range(0, length, lanes_of(target)):
        store_to(target, i, at, length, load_to(source, j, at, length))


@inner_kernel(inlined=True)
def add_padded_row(
    target: np.ndarray, i: int, factor: float, source: np.ndarray, j: int, length: int
) -> None:
    """As `add_row`, with `length` rounded up to whole vectors."""
    factors = splat(factor)
    for at in range(0, length, lanes_of(target)):
        store(target, i, at, fma(factors, load(source, j, at), load(target, i, at)))


@inner_kernel()
def correlate(
    samples: np.ndarray, rows: np.ndarray, count: int, atoms: np.ndarray, out: np.ndarray, chosen: Any = None
) -> None:
    """out[i, j] = samples[rows[i]] · atoms[j] for i below `count`, four by four: `out` is padded to fours.

    With `chosen`, j counts among those of the atoms. The longer of two rows is cut to the length of the other.
    """
    n_atoms, length = len(atoms) if chosen is None else len(chosen), min(samples.shape[1], atoms.shape[1])
    zero, panel = splat(atoms.dtype.type(0)), 4 * max(1, _PANEL_ENTRIES // (4 * length))
    for first in range(0, n_atoms, panel):
        for i in range(0, count, 4):
            r0, r1 = rows[i], rows[min(i + 1, count - 1)]
            r2, r3 = rows[min(i + 2, count - 1)], rows[min(i + 3, count - 1)]
            for j in range(first, min(first + panel, n_atoms), 4):
                j0, j1, j2, j3 = j, min(j + 1, n_atoms - 1), min(j + 2, n_atoms - 1), min(j + 3, n_atoms - 1)
                if chosen is not None:
                    j0, j1, j2, j3 = chosen[j0], chosen[j1], chosen[j2], chosen[j3]
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = zero
                for at in range(0, length, lanes_of(atoms)):
                    w0, w1 = load_to(atoms, j0, at, length), load_to(atoms, j1, at, length)
                    w2, w3 = load_to(atoms, j2, at, length), load_to(atoms, j3, at, length)
                    x = load_to(samples, r0, at, length)
                    a0, a1, a2, a3 = fma(x, w0, a0), fma(x, w1, a1), fma(x, w2, a2), fma(x, w3, a3)
                    x = load_to(samples, r1, at, length)
                    b0, b1, b2, b3 = fma(x, w0, b0), fma(x, w1, b1), fma(x, w2, b2), fma(x, w3, b3)
                    x = load_to(samples, r2, at, length)
                    c0, c1, c2, c3 = fma(x, w0, c0), fma(x, w1, c1), fma(x, w2, c2), fma(x, w3, c3)
                    x = load_to(samples, r3, at, length)
                    d0, d1, d2, d3 = fma(x, w0, d0), fma(x, w1, d1), fma(x, w2, d2), fma(x, w3, d3)
                store_totals(out, i, j, a0, a1, a2, a3)
                store_totals(out, i + 1, j, b0, b1, b2, b3)
                store_totals(out, i + 2, j, c0, c1, c2, c3)
                store_totals(out, i + 3, j, d0, d1, d2, d3)


@inner_kernel()
def correlate_packed(
    samples: np.ndarray, rows: np.ndarray, count: int, panels: np.ndarray, out: np.ndarray
) -> None:
    """As `correlate`, eight samples at a time, with no sums across lanes: `out` is padded to eights and to panels.

    `panels` is (panels, features, atoms in a panel).
    """
    n_panels, length, width = panels.shape
    zero = splat(panels.dtype.type(0))
    for index in range(n_panels):
        panel, last = panels[index], count - 1
        for i in range(0, count, 8):
            x0, x1 = samples[rows[i]], samples[rows[min(i + 1, last)]]
            x2, x3 = samples[rows[min(i + 2, last)]], samples[rows[min(i + 3, last)]]
            x4, x5 = samples[rows[min(i + 4, last)]], samples[rows[min(i + 5, last)]]
            x6, x7 = samples[rows[min(i + 6, last)]], samples[rows[min(i + 7, last)]]
            for at in range(0, width, lanes_of(panels)):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
                for f in range(np.uint64(length)):
                    w = load(panel, f, at)
                    s0, s1 = fma(splat(x0[f]), w, s0), fma(splat(x1[f]), w, s1)
                    s2, s3 = fma(splat(x2[f]), w, s2), fma(splat(x3[f]), w, s3)
                    s4, s5 = fma(splat(x4[f]), w, s4), fma(splat(x5[f]), w, s5)
                    s6, s7 = fma(splat(x6[f]), w, s6), fma(splat(x7[f]), w, s7)
                column = index * width + at
                store(out, i, column, s0)
                store(out, i + 1, column, s1)
                store(out, i + 2, column, s2)
                store(out, i + 3, column, s3)
                store(out, i + 4, column, s4)
                store(out, i + 5, column, s5)
                store(out, i + 6, column, s6)
                store(out, i + 7, column, s7)


@kernel()
def accumulate_gradient(
    codes: np.ndarray, duals: np.ndarray, first: int, sums: np.ndarray, use: np.ndarray
) -> None:
    """sums[j] += Σ_b y_bj·ν_b and use[j] += Σ_b y_bj² for the atoms `first` onwards, by the non-zero codes.

    Terms in single precision add up exactly in the double precision of the sums, so their order does not matter.
    """
    stop = first + len(sums)
    for sample in range(len(codes)):
        for at in range(first, stop, lanes_of(codes)):
            bits = nonzero_lanes(load_to(codes, sample, at, stop))
            while bits:
                atom = at + lowest_bit(bits)
                bits &= bits - 1
                code, row, dual = codes[sample, atom], sums[atom - first], duals[sample]
                use[atom - first] += code * code
                for feature in range(np.uint64(len(row))):
                    row[feature] += code * dual[feature]
