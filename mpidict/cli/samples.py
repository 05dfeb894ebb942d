"""The matrix of samples that `learn` and `encode` read."""

import argparse
from collections.abc import Container
from pathlib import Path

from mpidict.estimators.arguments import working_dtype
from mpidict.formats.matrices import Matrix, read_matrix
from mpidict.formats.parts import split_name
from mpidict.network.ranks import Ranks
from mpidict.tasks.objective import Objective
from mpidict.tasks.samples import Samples

_SMALL_FILE = 2**25  # bytes


def add_samples(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data",
        type=Path,
        metavar="DATA",
        help="samples as rows: .npy, .npz, HDF5, .mat, .mtx, CSV or a spreadsheet; FILE:NAME picks one array",
    )
    parser.add_argument(
        "--allow-missing", action="store_true", help="leave out empty cells and NaN instead of refusing them"
    )
    parser.add_argument("--encoding", help="of a text file (default: detected)")


def read_samples(arguments: argparse.Namespace, world: Ranks) -> tuple[Samples, list[str] | None]:
    """The samples, and the names of their features if the file has any. Collective."""

    def read() -> Matrix:
        return read_matrix(arguments.data, allow_missing=arguments.allow_missing, encoding=arguments.encoding)

    # The root parses a small file for all. A large one would not fit in a message.
    small = world.on_root(lambda: split_name(arguments.data)[0].stat().st_size <= _SMALL_FILE)
    matrix = world.on_root(read) if small else world.together(read)
    samples = Samples(
        matrix.values, working_dtype(matrix.values.dtype), nan_is_missing=arguments.allow_missing
    )
    return samples, matrix.column_names


def describe(samples: Samples, n_atoms: int, objective: Objective, given: Container[str]) -> str:
    """The problem in a line. Terms that are not among those `given` were chosen from the data."""
    return (
        f"{len(samples)} samples of {samples.n_features} features; {n_atoms} atoms, alpha {objective.alpha:g}"
        f"{'' if 'alpha' in given else ' (chosen from the data)'}, ridge {objective.ridge:g}"
    )
