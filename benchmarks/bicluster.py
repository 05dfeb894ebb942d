"""Bi-clustering beside scikit-learn's SparsePCA on the lung data, and recovery of planted biclusters.

MPIDICT_DATA names the data folder; without it only the planted tables are run.
"""

import os

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import SparsePCA
from sklearn.metrics import adjusted_rand_score, consensus_score

from benchmarks.common import data, run_command, show, timed
from mpidict import Biclustering
from mpidict.formats.matrices import read_labels, read_matrix

# Samples, features, blocks, features a block, height of a block over noise of 1.
PLANTED = [(60, 500, 3, 40, 3), (80, 5000, 4, 25, 2), (200, 1000, 8, 30, 2), (120, 2000, 4, 50, 1)]
PEER_PASSES = 8  # left to its own stopping test, SparsePCA takes several times as long
SEEDS = range(10, 15)


def whole_command(folder, ranks):
    """From starting Python to the written report."""
    arguments = (folder / "data.txt", "--transpose", "--labels", folder / "labels.txt")
    summary = run_command("bicluster", *arguments, ranks=ranks)
    return summary["adjusted_rand_index"], max(summary["atom_features"]) / summary["features"]


def lung(folder):
    table, classes = read_matrix(folder / "data.txt").values.T, read_labels(folder / "labels.txt")

    def scores(labels, atoms):
        return adjusted_rand_score(classes, labels), (atoms != 0).mean(axis=1).max()

    def peer():
        model = SparsePCA(n_components=3, max_iter=PEER_PASSES, random_state=0)
        labels = KMeans(4, n_init=10, random_state=0).fit_predict(model.fit_transform(table))
        return scores(labels, model.components_)

    def ours():
        model = Biclustering().fit(table)
        return scores(model.labels_, model.components_)

    ours()  # the local solver is compiled once for an installation, in each precision
    Biclustering().fit(table.astype(np.float32))
    rows = {
        f"SparsePCA, {PEER_PASSES} passes": timed(peer),
        "Biclustering.fit": timed(ours),
        "whole command, 1 rank": timed(lambda: whole_command(folder, 1)),
        "whole command, 2 ranks": timed(lambda: whole_command(folder, 2)),
    }
    show("lung", "Rand index", "densest atom", "seconds", "times faster", heading=True)
    peer_seconds = next(iter(rows.values()))[0]
    for name, (seconds, (agreement, share)) in rows.items():
        show(name, agreement, f"{share:.1%}", f"{seconds:.2f}", f"{peer_seconds / seconds:.1f}")


def planted():
    show("samples", "features", "blocks", "width", "height", "Rand index", "consensus", heading=True)
    for n_samples, n_features, blocks, width, height in PLANTED:
        rows = np.arange(n_samples) % blocks == np.arange(blocks)[:, None]
        columns = np.arange(n_features) // width == np.arange(blocks)[:, None]
        results = []
        for seed in SEEDS:
            noise = np.random.default_rng(seed).normal(size=(n_samples, n_features))
            model = Biclustering(blocks).fit(noise + height * (rows.T @ columns))
            agreement = adjusted_rand_score(rows.argmax(axis=0), model.labels_)
            results.append((agreement, consensus_score(model.biclusters_, (rows, columns))))
        agreement, consensus = np.mean(results, axis=0)
        show(n_samples, n_features, blocks, width, height, agreement, f"{consensus:.2f}")


if __name__ == "__main__":
    if os.environ.get("MPIDICT_DATA"):
        lung(data("lung"))
    planted()
