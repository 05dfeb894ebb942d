"""What the benchmarks share. Run each from the project's root, as `python -m benchmarks.NAME`."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpidict.coding.coder import Coder
from mpidict.coding.dictionary import Dictionary, split_atoms
from mpidict.formats.images import find_images, read_pages
from tests.launching import finish, start

CORES = 2


def data(name):
    """A path under the folder of public data sets."""
    path = Path(os.environ.get("MPIDICT_DATA", ""), name)
    if not os.environ.get("MPIDICT_DATA") or not path.exists():
        sys.exit(f"set MPIDICT_DATA to a folder that holds {name}; docs/benchmarks.md says where to get it")
    return path


def images(name):
    """A folder's images in float64, (height, width) or (height, width, 3)."""
    return [
        read_pages(path)[0].pixels.squeeze().astype(float) for path in find_images(data(f"images/{name}"))
    ]


def patches(pictures, count, size, seed, sigma=0):
    """Random patches of equal-sized pictures, with noise of `sigma`, less their means; rows of float32."""
    random = np.random.default_rng(seed)
    windows = sliding_window_view(np.array(pictures, np.float32), (size, size), axis=(1, 2))
    samples = windows[*(random.integers(length, size=count) for length in windows.shape[:3])].reshape(
        count, -1
    )
    if sigma:
        samples += sigma * random.standard_normal(samples.shape, np.float32)
    return samples - samples.mean(axis=1, keepdims=True)


def timed(work, repeats=1):
    """The least wall time of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def on_ranks(ranks, module, *arguments, timeout=1800, **variables):
    """What a module prints, as JSON, when run under mpirun."""
    done = finish(start(["-m", "mpi4py", "-m", module, *arguments], ranks, **variables), timeout)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def show(*cells, heading=False):
    """A row of a Markdown table."""
    texts = [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("\n" * heading + f"| {' | '.join(texts)} |" + ("\n|" + "---|" * len(cells)) * heading, flush=True)


def coder_of(atoms, network, loss, penalty, settings):
    """A coder that splits `atoms`, the whole dictionary, over the network."""
    dictionary = Dictionary(network, split_atoms(len(atoms), network.n_agents), atoms.shape[1], atoms.dtype)
    dictionary.atoms = atoms[dictionary.rows]
    return Coder(network, dictionary, loss, penalty, settings)


def exact_codes(samples, atoms, alpha, ridge):
    """By SPAMS's LARS in float64; in float32 it can be as little as 41 dB accurate."""
    import spams

    return (
        spams.lasso(samples.astype(float).T, D=atoms.astype(float).T, lambda1=alpha, lambda2=ridge)
        .toarray()
        .T
    )
