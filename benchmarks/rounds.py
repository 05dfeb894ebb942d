"""Where a round's time goes on two ranks, and how far each part is from what this machine can do."""

import cProfile
import json
import pstats
import sys

import numpy as np
from numba import njit

import mpidict
from benchmarks.common import images, on_ranks, patches, show, timed
from mpidict.coding.vectors import subtract_row, sweep

ROUNDS, SAMPLES, FEATURES, BLOCK = 12, 20_000, 100, 98
ROW = 104  # a block, padded to whole vectors
PARTS = {"descend": "local solve", "solve": "matrix product", "__call__": "exchange"}


@njit
def steps(gram, count, searching):
    """Greedy steps, or only the update of the correlations that any step needs."""
    work, atom = np.ones((3, ROW), np.float32), 0
    for index in range(count):
        if searching:
            atom = (sweep(work, gram, atom, np.float32(1e-9), 127) + index) & 63
        else:
            subtract_row(work, 0, np.float32(1e-9), gram, index & 63, ROW)
    return work


def worker():
    from mpi4py import MPI

    pictures = images("Train400")
    model = mpidict.DictionaryLearning(2 * BLOCK, alpha=45, max_iter=1, n_threads=1)
    atoms, samples = (
        model.fit(patches(pictures[:300], 100_000, 10, 0)).components_,
        patches(pictures[300:], SAMPLES, 10, 1),
    )
    runs = []
    for _ in range(6):
        profile = cProfile.Profile()
        profile.runcall(
            mpidict.sparse_encode, samples, atoms, 45, rounds=ROUNDS, comm=MPI.COMM_WORLD, n_threads=1
        )
        seconds = dict.fromkeys([*PARTS.values(), "the rest"], 0.0)
        for (path, _, name), (_, _, own, *_) in pstats.Stats(profile).stats.items():
            seconds[PARTS.get(name, "the rest") if "mpidict" in path else "the rest"] += own
        runs.append(seconds)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(min(runs, key=lambda seconds: sum(seconds.values()))))


def main():
    from threadpoolctl import threadpool_limits

    nanoseconds = {
        name: 1e9 * seconds / SAMPLES / ROUNDS
        for name, seconds in on_ranks(2, "benchmarks.rounds", "--worker").items()
    }
    square, gram = np.ones((1024, 1024), np.float32), np.ones((ROW, ROW), np.float32)
    with threadpool_limits(1):
        peak = 2 * 1024**3 / timed(lambda: square @ square, 8)[0] / 1e9
    source, target = np.ones((2, 2**16), np.float32)
    copying = source.nbytes / timed(lambda: np.copyto(target, source), 200)[0] / 1e9
    step, update = (timed(lambda flag=flag: steps(gram, 10**6, flag), 3)[0] * 1e3 for flag in (True, False))
    _, product, exchange, rest = nanoseconds.values()
    notes = [
        f"a greedy step takes {step:.0f} ns, and its update of the correlations alone {update:.0f} ns",
        f"{2 * FEATURES * BLOCK / product:.0f} GFLOP/s; a large product reaches {peak:.0f}",
        f"{4 * FEATURES / exchange:.1f} GB/s, waiting included; a copy in cache reaches {copying:.0f}",
        f"the recursion in NumPy; as long as {rest * copying / (4 * FEATURES):.0f} such copies of the duals",
    ]
    show("Part", "ns a sample and round", "Share", "Against the limit", heading=True)
    for (name, value), note in zip(nanoseconds.items(), notes, strict=True):
        show(name, round(value), f"{value / sum(nanoseconds.values()):.0%}", note)


if __name__ == "__main__":
    worker() if "--worker" in sys.argv else main()
