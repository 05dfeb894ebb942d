"""What the benchmarks share. Run each from the project's root, as `python -m benchmarks.NAME`."""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mpidict.coding.coder import Coder
from mpidict.coding.dictionary import Dictionary, split_atoms
from mpidict.formats.arrays.files import find_images, read_pictures
from mpidict.network.workers import allowed_cores
from tests.launching import NO_COLOUR, finish, start

CORES = min(2, len(allowed_cores()))
MEGABYTE = 2**20

# A command that leaves its exit status and peak memory in a file. Linux counts the memory of the
# parent at the time of the fork in ru_maxrss, but not in VmHWM.
_MEASURED = """
import os, pathlib, resource
from mpidict.cli.main import main
status, facts = main(), pathlib.Path("/proc/self/status")
if facts.exists():
    peak = 1024 * int(facts.read_text().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
pathlib.Path(f"{os.uname().nodename}-{os.getpid()}.peak").write_text(f"{status} {peak}")
"""


def run_parts(description, parts, on_request=(), **ranks):
    """Call the `parts` that the command line names, or all, with its --ranks. The keywords define that option.

    Parts `on_request` run only when named. A part may yield verdicts, which are printed after its figures. The result
    is for `sys.exit`, and names the parts that failed.
    """
    known = {part.__name__: part for part in (*parts, *on_request)}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(known)}")
    parser.add_argument("--ranks", type=int, **ranks)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(known):
        parser.error(f"the parts are {', '.join(known)}")
    failed = []
    for name in arguments.parts or list(known)[: len(parts)]:
        verdicts = list(known[name](arguments.ranks) or ())
        print("", *(verdict.text for verdict in verdicts), sep="\n", flush=True)
        if any(verdict.fails for verdict in verdicts):
            failed.append(name)
    return f"failed: {', '.join(failed)}" if failed else None


def named(name, part):
    """A function of `run_parts` under that name."""
    part.__name__ = name
    return part


def data(name):
    """A path under the folder of public data sets."""
    path = Path(os.environ.get("MPIDICT_DATA", ""), name)
    if not os.environ.get("MPIDICT_DATA") or not path.exists():
        sys.exit(f"set MPIDICT_DATA to a folder that holds {name}; docs/benchmarks.md says where to get it")
    return path.absolute()


def images(name):
    """A folder's images in float64, (height, width) or (height, width, 3)."""
    return [read_pictures(path)[0].squeeze().astype(float) for path in find_images(data(f"images/{name}"))]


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


def _launch(arguments, ranks, cwd=None, timeout=1800, **variables):
    done = finish(start(arguments, ranks, cwd, **variables), timeout)
    if done.returncode:
        sys.exit(done.stderr)
    return done


def on_ranks(ranks, module, *arguments):
    """What a module prints, as JSON, when run under mpirun."""
    return json.loads(_launch(["-m", "mpi4py", "-m", module, *arguments], ranks, **NO_COLOUR).stdout)


def run_command(*arguments, ranks=1, folder=None, status=0, timeout=1800):
    """A command's summary, with its `wall_seconds` and the peak `megabytes` of its largest rank.

    It runs in `folder`, or else in a temporary one, and must end with `status`. One rank has no launcher.
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder, words = Path(folder or scratch), ["-c", _MEASURED, *arguments, "--json", "--quiet"]
        for path in folder.glob("*.peak"):  # of a job that was stopped there
            path.unlink()
        seconds, done = timed(lambda: _launch(words, ranks if ranks > 1 else None, folder, timeout))
        ends = []
        for path in folder.glob("*.peak"):
            ends.append([int(number) for number in path.read_text().split()])
            path.unlink()
    if [found for found, _ in ends] != [status] * ranks:
        sys.exit(f"{arguments[0]} did not end with status {status} on {ranks} ranks:\n{done.stderr}")
    peak = max(peak for _, peak in ends) / MEGABYTE
    return json.loads(done.stdout) | {"wall_seconds": seconds, "megabytes": peak}


def simulate_command(*arguments, ranks, folder, timeout=1800):
    """The figures of benchmarks/simulation.py for a command with one thread a rank, and the command's summary."""
    words = ["-m", "benchmarks.simulation", *arguments, "--threads", 1, "--json", "--quiet"]
    done = _launch(words, ranks if ranks > 1 else None, folder, timeout)
    return json.loads(done.stderr.splitlines()[-1]), json.loads(done.stdout)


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
