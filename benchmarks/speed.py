"""Coding and learning beside SPAMS and scikit-learn, on the same two cores and to the same accuracy."""

import argparse
import json
import sys
import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import mpidict
from benchmarks.common import CORES, exact_codes, images, on_ranks, patches, timed
from mpidict.network.ranks import Ranks
from tests.references import decibels

ALPHA, RIDGE, BATCH = 45.0, 0.1, 512
REPLICA_BATCHES = (BATCH, 8 * BATCH)
TOLERANCES = (2e-2, 1e-2, 7e-3, 5e-3, 3e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4)


@dataclass(frozen=True)
class Shape:
    size: int
    atoms: int
    coded: int  # samples
    batches: int  # that spams.trainDL is given
    most_batches: int  # that we may take to match it


SHAPES = {"small": Shape(10, 196, 40_000, 800, 800), "large": Shape(16, 2048, 2048, 32, 128)}


def learner(atoms, batch_size=BATCH, **layout):
    return mpidict.DictionaryLearning(
        atoms, alpha=ALPHA, ridge=RIDGE, batch_size=batch_size, max_iter=1, **layout
    )


def objective(atoms, held_out):
    codes = mpidict.sparse_encode(held_out, atoms, ALPHA, RIDGE).astype(float)
    errors = held_out - codes @ atoms
    return float((errors**2).sum() / 2 + ALPHA * np.abs(codes).sum() + RIDGE / 2 * (codes**2).sum()) / len(
        codes
    )


def time_coding(case, wanted, **layout):
    """At the loosest tolerance whose codes are within `wanted` dB of exact."""
    samples, atoms, exact = case["samples"], case["atoms"], case["exact"]
    for tol in TOLERANCES:
        some = mpidict.sparse_encode(samples[: len(exact)], atoms, ALPHA, RIDGE, tol=tol, **layout)
        accuracy = decibels(mpidict.gather(some, layout.get("comm"), axis=1), exact)
        if accuracy >= wanted:
            seconds, _ = timed(
                lambda tol=tol: mpidict.sparse_encode(samples, atoms, ALPHA, RIDGE, tol=tol, **layout), 3
            )
            return seconds, f"tol {tol:g}, {accuracy:.0f} dB"
    raise AssertionError(f"no tolerance reached {wanted} dB")


def time_learning(case, **layout):
    """A whole `fit`, on the fewest batches that bring the held-out objective down to the target."""
    train, held_out, target = case["train"], case["held_out"], float(case["target"])
    for batches in np.unique(np.rint(len(train) / BATCH * np.geomspace(1 / 8, 1, 13)).astype(int)):
        model = learner(len(case["atoms"]), **layout)
        fit = partial(model.fit, train[: batches * BATCH])
        seconds, _ = timed(fit)
        reached = objective(mpidict.gather(model.components_, layout.get("comm")), held_out)
        if reached <= target:
            return min(seconds, timed(fit)[0]), f"{batches} batches, objective {reached:.0f}"
    return float("inf"), f"never reached; {reached:.0f} at the end"


def time_replicas(case, comm, batch_size):
    """The same batches on two replicas, and on one rank while the other sleeps."""
    train, atoms = case["train"][: int(case["batches"]) * BATCH // 2], len(case["atoms"])
    alone = timed(lambda: comm.rank or learner(atoms, batch_size, n_threads=1).fit(train), 2)[0]
    Ranks(comm).barrier()
    return timed(lambda: learner(atoms, batch_size, n_threads=1, replicas=2, comm=comm).fit(train), 2)[
        0
    ], alone


def on_two_ranks(path):
    from mpi4py import MPI

    case, comm = dict(np.load(path)), MPI.COMM_WORLD
    results = [time_coding(case, 40, comm=comm, n_threads=1), time_learning(case, comm=comm, n_threads=1)]
    results += [time_replicas(case, comm, batch_size) for batch_size in REPLICA_BATCHES]
    if comm.rank == 0:
        print(json.dumps(results))


def row(work, ours, note, peer, theirs):
    print(f"  {work:<34}{ours:8.3f} s  {peer:<22}{theirs:8.3f} s {theirs / ours:7.2f}×   {note}", flush=True)


def compare_with_scikit_learn(case, ours):
    """Its coder has no ridge, so it gets the same problem as a lasso on widened atoms; its learner gets none."""
    from sklearn.decomposition import MiniBatchDictionaryLearning, sparse_encode

    samples, atoms = case["samples"][: len(case["samples"]) // 20], case["atoms"]
    wide = np.hstack([atoms, np.sqrt(RIDGE) * np.eye(len(atoms))]), np.pad(samples, [(0, 0), (0, len(atoms))])
    seconds, codes = timed(
        lambda: sparse_encode(wide[1].astype(float), wide[0], algorithm="lasso_cd", alpha=ALPHA)
    )
    accuracy = decibels(codes, case["exact"][: len(codes)])
    row(
        "coding, one agent",
        ours,
        f"it reaches {accuracy:.0f} dB on a twentieth, scaled up",
        "scikit-learn",
        20 * seconds,
    )
    train = case["train"][: (case["batches"] // 80 + 1) * BATCH]
    model = MiniBatchDictionaryLearning(
        len(atoms), alpha=ALPHA, batch_size=BATCH, max_iter=1, fit_algorithm="cd", random_state=0
    )
    seconds, _ = timed(lambda: model.fit(train))
    target = objective(model.components_, case["held_out"])
    longer = case["train"][: 8 * len(train)]
    note = f"it has {target:.0f} after {len(train) // BATCH}"
    mine, reached = time_learning(case | {"target": target, "train": longer})
    row("learning, one agent", mine, f"{reached}; {note}", "scikit-learn", seconds)


def compare(shape, with_scikit_learn):
    import spams

    pictures = images("Train400")
    train = patches(pictures[:300], shape.most_batches * BATCH, shape.size, 0)
    samples = patches(pictures[300:], shape.coded, shape.size, 1)
    penalty = {"lambda1": ALPHA, "lambda2": RIDGE, "numThreads": CORES}
    print(f"{shape.size**2} features, {shape.atoms} atoms, float32", flush=True)
    learning, atoms = timed(
        lambda: (
            spams.trainDL(
                train[: shape.batches * BATCH].T,
                K=shape.atoms,
                iter=shape.batches,
                batchsize=BATCH,
                verbose=False,
                **penalty,
            ).T
        )
    )
    held_out = samples[:5000]
    case = {
        "train": train,
        "samples": samples,
        "held_out": held_out,
        "atoms": atoms,
        "batches": shape.batches,
    }
    case |= {"target": objective(atoms, held_out), "exact": exact_codes(samples[:4000], atoms, ALPHA, RIDGE)}
    coding, _ = timed(lambda: spams.lasso(samples.T, D=atoms.T, **penalty), 3)
    print(f"  spams.trainDL reaches {case['target']:.0f} in {shape.batches} batches")
    ours, note = time_coding(case, 50, n_threads=CORES)
    row("coding, one agent", ours, note, "spams.lasso", coding)
    row("learning, one agent", *time_learning(case, n_threads=CORES), "spams.trainDL", learning)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "case.npz"), **case)
        split_coding, split_learning, *replicas = on_ranks(
            2, "benchmarks.speed", "--worker", Path(folder, "case.npz")
        )
    row("coding, atoms split over 2 ranks", *split_coding, "spams.lasso", coding)
    row("learning, atoms split over 2 ranks", *split_learning, "spams.trainDL", learning)
    for batch_size, (replicated, alone) in zip(REPLICA_BATCHES, replicas, strict=True):
        row(
            "learning, 2 replicas",
            replicated,
            f"one thread each, batches of {batch_size}",
            "1 replica",
            alone,
        )
    if with_scikit_learn:
        with warnings.catch_warnings(action="ignore"), threadpool_limits(CORES):
            compare_with_scikit_learn(case, ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", choices=SHAPES, help="only this one")
    parser.add_argument("--spams-only", action="store_true", help="leave scikit-learn out")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        return on_two_ranks(arguments.worker)
    for name in [arguments.shape] if arguments.shape else SHAPES:
        compare(SHAPES[name], not arguments.spams_only)
    return None


if __name__ == "__main__":
    sys.exit(main())
