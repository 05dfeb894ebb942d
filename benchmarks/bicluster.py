"""Bi-clustering beside scikit-learn's SparsePCA on the lung data, and recovery of planted biclusters.

MPIDICT_DATA names the data folder; without it only the planted tables are run.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import SparsePCA
from sklearn.metrics import adjusted_rand_score, consensus_score

from mpidict import Biclustering
from mpidict.formats.matrices import read_labels, read_matrix

# Samples, features, blocks, features a block, height of a block over noise of 1.
PLANTED = [(60, 500, 3, 40, 3), (80, 5000, 4, 25, 2), (200, 1000, 8, 30, 2), (120, 2000, 4, 50, 1)]
PEER_PASSES = 8  # left to its own stopping test, SparsePCA takes several times as long
SEEDS = range(10, 15)


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def run_command(folder, ranks):
    """The whole command, from starting Python to the written report."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            *launcher,
            sys.executable,
            "-m",
            "mpidict",
            "bicluster",
            folder / "data.txt",
            "--transpose",
        ]
        command += ["--labels", folder / "labels.txt", "--json", "--quiet"]
        done = subprocess.run(command, cwd=scratch, stdout=subprocess.PIPE, check=True, timeout=300)
    summary = json.loads(done.stdout)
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
        "whole command, 1 rank": timed(lambda: run_command(folder, 1)),
        "whole command, 2 ranks": timed(lambda: run_command(folder, 2)),
    }
    print(f"{'lung':24}  Rand index  densest atom  seconds  times faster")
    for name, ((agreement, share), seconds) in rows.items():
        ratio = next(iter(rows.values()))[1] / seconds
        print(f"{name:24}  {agreement:10.3f}  {share:12.1%}  {seconds:7.2f}  {ratio:12.1f}")


def planted():
    print("\nsamples  features  blocks  width  height  Rand index  consensus")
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
        print(
            f"{n_samples:7}  {n_features:8}  {blocks:6}  {width:5}  {height:6}  {agreement:10.3f}  {consensus:9.2f}"
        )


if __name__ == "__main__":
    if os.environ.get("MPIDICT_DATA"):
        lung(Path(os.environ["MPIDICT_DATA"], "lung").resolve())
    planted()
