"""The files of `learn` and `encode`: what is read, and what is written."""

import logging
import secrets
import shutil
import warnings
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.coding.dictionary import Dictionary, split_atoms
from mpidict.errors import InputError
from mpidict.formats.atomic import replacing
from mpidict.formats.parts import listed, split_name
from mpidict.formats.tables.cells import AUTOMATIC, TableOptions
from mpidict.formats.tables.matrices import read_matrix
from mpidict.network.layout import Layout
from mpidict.network.network import Network
from mpidict.network.ranks import Ranks
from mpidict.network.workers import Workers, cores_per_rank
from mpidict.store.reading import Archive
from mpidict.store.rundir import RunDirectory
from mpidict.store.shared_output import reporting, reserve
from mpidict.store.spool import Spooled
from mpidict.store.visibility import check_shared
from mpidict.tasks.dictionary.code_files import SUFFIXES, CodeWriter
from mpidict.tasks.dictionary.encoding import EncodeJob
from mpidict.tasks.dictionary.job import KIND, LearnJob, make_learner
from mpidict.tasks.dictionary.large_rows import LargeRows, probe_lengths
from mpidict.tasks.dictionary.samples import Samples, working_dtype
from mpidict.tasks.dictionary.settings import DictionarySettings
from mpidict.tasks.plan import Plan, Workload, delivered_by_root, model_output
from mpidict.tasks.state import restore_atoms

_SMALL_MATRIX = 2**25  # bytes, of which every rank may as well have a copy
_FLOAT32_RANGE = 1e12  # of data whose sums of squares are safe in single precision


@dataclass(frozen=True)
class DictionaryFiles:
    """The samples, which may be `FILE:NAME`, and the output. With a `model` they are coded, and else learned from."""

    data: Path
    output: Path | None = None
    model: Path | None = None
    allow_missing: bool = False
    encoding: str | None = None
    options: TableOptions = AUTOMATIC


def plan(files: DictionaryFiles, settings: DictionarySettings, layout: Layout, world: Ranks) -> Plan:
    """Collective."""
    if files.model is None:
        return _plan_learning(files, settings, layout, world)
    output = files.output or Path(f"{split_name(files.data)[0].stem}-codes.npy")
    if output.suffix.lower() not in SUFFIXES:
        raise InputError(f"codes are written as .npy, .npz or .h5, which {output.name} is not")
    return _plan_coding(files, output, Archive(files.model, world), settings, layout, world)


def _plan_learning(files: DictionaryFiles, given: DictionarySettings, layout: Layout, world: Ranks) -> Plan:
    file, part = split_name(files.data)
    output = model_output(files.output, file.stem)
    if given.eta is not None and given.loss != "huber":
        raise InputError("--eta belongs to --loss huber")

    def open_samples(directory: RunDirectory, _: Archive | None) -> Workload:
        opened, names = _read_samples(files, world, directory)

        def job(network: Network) -> LearnJob:
            samples = _for_network(opened, network)
            settings = given.for_learning(samples, network)
            dictionary = _new_dictionary(network, samples, settings, given.alpha_follows_data)
            large = LargeRows(network, probe_lengths(samples, network), settings)
            return LearnJob(make_learner(network, dictionary, settings), samples, settings, large, names)

        return Workload(job, given.footprint(opened))

    def deliver(result: Archive, directory: RunDirectory) -> dict[str, Any]:
        from mpidict.tasks.dictionary.report import draw_learning

        with replacing(output) as scratch:
            shutil.copyfile(result.path, scratch)
        values, (n_atoms, n_features) = result.values, result.shapes["dictionary"]
        draw_learning(directory.report, file.name, result)
        return {
            "samples": values["samples"],
            "features": n_features,
            "atoms": n_atoms,
            **_terms_in_use(values["parameters"]),
            "epochs": values["epochs"],
            **values["quality"],
        }

    layout = given.layout(layout)
    return Plan(
        file.stem,
        {"data": [file]},
        [output],
        layout,
        open_samples,
        delivered_by_root(deliver),
        {"array": part},
    )


def _plan_coding(
    files: DictionaryFiles,
    output: Path,
    model: Archive,
    given: DictionarySettings,
    layout: Layout,
    world: Ranks,
) -> Plan:
    file, part = split_name(files.data)
    model.expect(KIND, "denoise")
    n_atoms, n_features = model.shapes["dictionary"]
    stored = model.values if model.values["kind"] == KIND else {}
    given = given.with_model(n_atoms, stored.get("parameters", {}))

    def open_samples(directory: RunDirectory, _: Archive | None) -> Workload:
        opened, names = _read_samples(files, world, directory)
        if opened.n_features != n_features:
            raise InputError(
                f"{file} has {opened.n_features} features (columns), but the atoms of {model.path} have {n_features}"
            )
        _check_names(names, stored.get("feature_names"), file)

        def job(network: Network) -> EncodeJob:
            samples = _for_network(opened, network)
            settings = given.for_coding(samples, network)
            dictionary = _new_dictionary(network, samples, settings, given.alpha is None)
            restore_atoms(dictionary, model)
            return EncodeJob(network, dictionary, samples, settings, directory.spool)

        return Workload(job, given.footprint(opened))

    def deliver(result: Archive, directory: RunDirectory, world: Ranks) -> dict[str, Any]:
        values = result.values
        shape, dtype = tuple(values["shape"]), np.dtype(values["dtype"])
        with closing(world.on_node()) as node:
            fair_share = cores_per_rank(node)
        with (
            closing(Workers(layout.threads or fair_share)) as workers,
            Spooled(directory.spool, values["spool"], shape, dtype, world) as codes,
        ):
            sizes, uses = CodeWriter(codes, world, workers).write(output)

        def draw() -> None:
            from mpidict.tasks.dictionary.report import draw_coding

            draw_coding(directory.report, file.name, sizes, uses)

        world.on_root(draw)
        penalty = _terms_in_use(values["parameters"])
        return {"samples": shape[0], "features": n_features, "atoms": n_atoms, **penalty, **values["quality"]}

    inputs, layout = {"model": [model.path], "data": [file]}, given.layout(layout)
    return Plan(file.stem, inputs, [output], layout, open_samples, deliver, {"array": part})


def _terms_in_use(terms: dict[str, Any]) -> dict[str, Any]:
    """For the summary."""
    penalty = ["n_nonzero_coefs"] if terms.get("n_nonzero_coefs") else ["alpha", "ridge"]
    return {name: terms[name] for name in ("loss", *["eta"] * (terms["loss"] == "huber"), *penalty)}


def _read_samples(
    files: DictionaryFiles, world: Ranks, directory: RunDirectory
) -> tuple[Samples, list[str] | None]:
    """The samples, and the names of their features if the file has any. Collective.

    The root opens or parses the file for all. The ranks stream a large dense result from a scratch copy.
    """

    def read() -> tuple[Any, list[str] | None, Path | None]:
        matrix = read_matrix(
            files.data, allow_missing=files.allow_missing, encoding=files.encoding, options=files.options
        )
        values = matrix.values
        if world.size == 1 or not isinstance(values, np.ndarray) or values.nbytes <= _SMALL_MATRIX:
            return values, matrix.column_names, None
        # A name never used before, of which no node has an earlier file in its cache.
        copy = directory.scratch / f"samples-{secrets.token_hex(4)}.npy"
        with reporting(copy):
            directory.scratch.mkdir(exist_ok=True)
            reserve(copy, values.nbytes)
            with copy.open("r+b") as file:
                np.save(file, values)
        return read_matrix(copy, allow_missing=files.allow_missing).values, matrix.column_names, copy

    values, names, copy = world.on_root(read)
    if copy:
        check_shared(copy, world)
    return Samples(values, working_dtype(values.dtype), nan_is_missing=files.allow_missing), names


def _for_network(samples: Samples, network: Network) -> Samples:
    """What this rank needs of the samples, in a precision that is safe for them. Collective."""
    if samples.dtype == np.float32:
        peak = samples.probe(network, 64, lambda probe: float(np.abs(probe.samples).max()))
        if peak and not 1 / _FLOAT32_RANGE < peak < _FLOAT32_RANGE:
            samples = replace(samples, dtype=np.dtype(np.float64))
    return samples.needed_by(network)


def _new_dictionary(
    network: Network, samples: Samples, settings: DictionarySettings, chose_alpha: bool
) -> Dictionary:
    """Atoms of zeros for the problem, which is logged in a line."""
    assert settings.n_atoms
    offsets = split_atoms(settings.n_atoms, network.n_agents)
    sparsity = f"alpha {settings.alpha:g}{' (chosen from the data)' * chose_alpha}, ridge {settings.ridge:g}"
    if settings.n_nonzero_coefs:
        sparsity = f"at most {settings.n_nonzero_coefs} a sample, with no penalty"
    logging.getLogger(__name__).info(
        f"{len(samples)} samples of {samples.n_features} features; {settings.n_atoms} atoms, {sparsity}"
    )
    return Dictionary(network, offsets, samples.n_features, samples.dtype)


def _check_names(names: list[str] | None, learned: list[str] | None, file: Path) -> None:
    if names is None or learned is None or names == learned:
        return
    if sorted(names) == sorted(learned):
        raise InputError(
            f"{file} has the model's columns in another order; it learned from {listed(learned)}"
        )
    now, before = next(pair for pair in zip(names, learned, strict=True) if pair[0] != pair[1])
    warnings.warn(f"{file} has a column {now!r} where the model learned from {before!r}", stacklevel=1)
