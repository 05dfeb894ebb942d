"""Weighted MinHash signatures of documents, and their grouping.

A signature has a byte for each of its draws of one of the document's terms, with odds in proportion to their
weights. The draws of all documents are coupled, so that the share of bytes in which two signatures agree
estimates the probability Jaccard index of their documents.
"""

from functools import cache
from typing import Any

import numpy as np

from mpidict.kernels.jit import kernel

HASHES = 128
_TABLE_BITS = 20


def minhash(rows: Any) -> np.ndarray:
    """The signatures of CSR `rows` of non-negative weights; zeros for an empty row."""
    # Fibonacci hashing: a term's variates are a run of the table, and its byte comes from the bits below.
    hashes = (rows.indices.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    starts = (hashes >> np.uint64(64 - _TABLE_BITS)).astype(np.int64)
    labels = (hashes >> np.uint64(32)).astype(np.uint8)
    signatures = np.zeros((rows.shape[0], HASHES), np.uint8)
    inverses = (1 / np.maximum(rows.data, 1e-30)).astype(np.float32)
    _draw(rows.indptr.astype(np.int64), starts, labels, inverses, _variates(), signatures)
    return signatures


@cache
def _variates() -> np.ndarray:
    """Exponential ones. Stored signatures depend on them, and only NumPy's legacy generator is frozen."""
    return np.random.RandomState(0).standard_exponential(2**_TABLE_BITS + HASHES).astype(np.float32)


def leaders(originals: np.ndarray, signatures: np.ndarray, least: float) -> np.ndarray:
    """Leader clustering: each signature joins the most similar original, if that reaches `least`, or becomes one.

    The result numbers the `originals` first, and then the `signatures`.
    """
    found, both = np.empty(len(signatures), np.int64), np.concatenate([originals, signatures])
    _follow(both, np.arange(len(both)), round(least * HASHES), found)
    return found


@kernel()
def _draw(
    indptr: np.ndarray,
    starts: np.ndarray,
    labels: np.ndarray,
    inverses: np.ndarray,
    variates: np.ndarray,
    signatures: np.ndarray,
) -> None:
    """Each draw goes to the term whose variate, over its weight, is least."""
    for row in range(len(signatures)):
        least, signature = np.full(HASHES, np.inf, np.float32), signatures[row]
        for entry in range(indptr[row], indptr[row + 1]):
            own, inverse, label = variates[starts[entry] :], inverses[entry], labels[entry]
            for draw in range(HASHES):
                key = own[draw] * inverse
                signature[draw] = label if key < least[draw] else signature[draw]
                least[draw] = min(key, least[draw])


@kernel()
def _follow(signatures: np.ndarray, numbers: np.ndarray, least: int, leaders: np.ndarray) -> None:
    """Fill in the `leaders` of the last `signatures`; those before them are originals. Overwrites its input."""
    n_originals = first = len(signatures) - len(leaders)
    for row in range(first, len(signatures)):
        own, most, leader = signatures[row], least - 1, row
        for original in range(n_originals):
            agreed = np.uint8(0)
            for draw in range(HASHES):
                agreed = np.uint8(agreed + (own[draw] == signatures[original, draw]))
            if agreed > most:
                most, leader = int(agreed), original
        leaders[row - first] = numbers[leader]
        if leader == row:
            numbers[n_originals] = numbers[row]
            for draw in range(HASHES):
                signatures[n_originals, draw] = own[draw]
            n_originals += 1
