"""Seeing a command's job through: resume, run, store the result, deliver the products."""

import argparse
import json
import math
import os
import re
import time
from dataclasses import dataclass, replace
from pathlib import Path
from threading import Event
from typing import Any

from mpidict import __version__
from mpidict.cli import options
from mpidict.cli.console import Console
from mpidict.errors import InputError
from mpidict.formats.arrays.files import linked_files
from mpidict.formats.arrays.source import Location
from mpidict.formats.atomic import check_writable, replacing
from mpidict.formats.parts import is_zarr, split_name
from mpidict.network.layout_advice import advise
from mpidict.network.network import Network
from mpidict.network.ranks import Ranks
from mpidict.store.identity import LINKED, RunIdentity
from mpidict.store.inputs import InputFiles
from mpidict.store.reading import Archive
from mpidict.store.rundir import RunDirectory
from mpidict.store.shared_output import is_parallel
from mpidict.store.snapshot import Snapshot, plain
from mpidict.tasks.loop import Supervision, run
from mpidict.tasks.plan import Plan

STOPPED_EARLY = 75
_START_AND_EXIT = 1.5  # seconds of a time limit that go to Python itself


@dataclass(frozen=True)
class Session:
    """One invocation. It `began` on the monotonic clock; a signal sets `stop`."""

    world: Ranks
    console: Console
    began: float
    stop: Event

    def execute(self, arguments: argparse.Namespace, plan: Plan) -> int:
        """Returns the exit status."""
        world = self.world
        settings = options.defining(arguments)
        if not isinstance(plan.layout.topology, str | None):
            settings["topology"] = plan.layout.topology
        settings |= plan.identity
        plan = replace(plan, inputs={**plan.inputs, LINKED: world.on_root(lambda: _linked(plan, arguments))})
        inputs = InputFiles(plan.inputs, world, plan.layout.threads)
        identity = RunIdentity(arguments.command, settings, inputs, world)
        label = re.sub(r"[^\w.-]+", "_", plan.label)[:40]
        path = arguments.run_dir or identity.default_directory(
            Path("mpidict-runs", f"{arguments.command}-{label}")
        )
        with RunDirectory(path, world) as directory:
            world.on_root(lambda: _check_outputs(plan, directory, arguments.overwrite))
            stored = (
                _before_requeue(world, directory, identity) if arguments.overwrite else directory.latest()
            )
            if stored:
                _check_same_run(stored, identity, path)
            if stored and stored.path == directory.result:
                self.console.say(f"{path} holds this run, finished; --overwrite runs it again")
                if arguments.agents not in (None, agents := stored.values["run"]["summary"]["agents"]):
                    self.console.warn(
                        f"this is the result of {agents} agent{'s' * (agents > 1)}; "
                        f"to run it with {arguments.agents}, pass --overwrite or another --run-dir"
                    )
                result: Archive | None = stored
            else:
                result = self._compute(arguments, plan, directory, identity, stored)
            if result is None:
                return STOPPED_EARLY
            again = result is stored
            summary = world.on_root(lambda: _delivered(plan, directory)) if again else {}
            if not summary:
                entries = plan.deliver(result, directory, world)
                # Writing to another output than last time may have brought warnings of its own.
                told = result.values["run"]["summary"]["warnings"] + self.console.collect_warnings()
                entries = entries | result.values["run"]["summary"] | {"warnings": list(dict.fromkeys(told))}
                summary = world.on_root(lambda: _record_delivery(plan, directory, entries))
        self.console.summary(summary | {"resumed": True} if again else summary)
        return 0

    def _compute(
        self,
        arguments: argparse.Namespace,
        plan: Plan,
        directory: RunDirectory,
        identity: RunIdentity,
        stored: Archive | None,
    ) -> Archive | None:
        """The stored result, or None if the run was stopped first."""
        world, console = self.world, self.console
        earlier = stored.values["run"]["summary"] if stored else {}
        # A time limit leaves no room for taking them on the way.
        identity.inputs.take_checksums(urgent=stored is not None or arguments.time_limit is not None)
        workload = plan.open(directory, stored)
        with Network(world, plan.layout, workload.footprint) as network:
            job = workload.job(network)
            if stored:
                job.restore(stored)
                directory.resume_from(stored)
            else:
                directory.clear()
            replicas = network.n_replicas
            console.say(
                f"{f'resuming at {job.progress[1]:.0%}' if stored else 'starting'} on {world.size} "
                f"rank{'s' * (world.size > 1)} with {network.n_agents} agent{'s' * (network.n_agents > 1)}"
                f"{f' in each of {replicas} replicas' * (replicas > 1)}, in {directory.path}"
            )
            preset = getattr(arguments, "preset", None) is not None
            if advice := advise(network, plan.layout, workload.footprint, preset):
                console.say(advice)
            saving = 0.0

            def summarize() -> dict[str, Any]:
                totals = {
                    "rounds": world.broadcast(network.rounds),
                    "bytes_sent": int(world.sum(network.bytes_sent)),
                    "seconds": time.monotonic() - self.began,
                    "checkpoint_seconds": saving,
                }
                return {
                    "ranks": world.size,
                    "agents": network.n_agents,
                    "replicas": replicas,
                    "solver": ", ".join(sorted(set().union(*world.allgather(network.solvers))))
                    or earlier.get("solver"),
                    **{name: earlier.get(name, 0) + value for name, value in totals.items()},
                    "resumed": stored is not None,
                    "parallel_hdf5": is_parallel(world),
                    "warnings": list(dict.fromkeys(earlier.get("warnings", []) + console.collect_warnings())),
                }

            def snapshot() -> Snapshot:
                network.raise_deferred()
                record = {
                    "version": __version__,
                    "progress": 1.0 if job.finished else job.progress[1],
                    "slurm_job": os.environ.get("SLURM_JOB_ID"),
                }
                return job.snapshot() | Snapshot(
                    {"run": record | identity.record() | {"summary": summarize()}}
                )

            def checkpoint() -> None:
                nonlocal saving
                began = time.monotonic()
                directory.save_checkpoint(snapshot())
                saving += time.monotonic() - began

            limit = math.inf if arguments.time_limit is None else arguments.time_limit
            deadline = self.began + limit - max(_START_AND_EXIT, min(0.05 * limit, 60))
            supervision = Supervision(
                world,
                console.progress,
                checkpoint,
                lambda: self.stop.is_set() or bool(network.deferred),
                arguments.checkpoint_every,
                deadline,
                identity.inputs.take_checksums,
            )
            if run(job, supervision):
                identity.inputs.warn_if_changed()
                checkpoint()
                return directory.save_result(snapshot())
            console.say(
                f"stopped at {job.progress[1]:.0%} with a checkpoint; the same command resumes the run"
                + ", if you leave out --overwrite" * arguments.overwrite
            )
            console.summary({"finished": False, **summarize(), "run_dir": str(directory.path)})
            return None


def _linked(plan: Plan, arguments: argparse.Namespace) -> list[Path]:
    """The files that the inputs depend on. Where the arguments name arrays of a file, only those count."""
    values = (
        one for value in vars(arguments).values() for one in (value if isinstance(value, list) else [value])
    )
    named = [Location(*split_name(value)) for value in values if isinstance(value, Path)]
    paths = {path for paths in plan.inputs.values() for path in paths}
    locations = (
        one for path in paths for one in [one for one in named if one.path == path] or [Location(path)]
    )
    return sorted({file for location in locations for file in linked_files(location)})


def _record_delivery(plan: Plan, directory: RunDirectory, entries: dict[str, Any]) -> dict[str, Any]:
    """Write the summary, and a receipt by which the next invocation knows that the products are intact."""
    summary = entries | {
        "finished": True,
        "outputs": list(map(str, plan.outputs)),
        "run_dir": str(directory.path),
    }
    # JSON has no word for infinity or NaN.
    summary = json.loads(json.dumps(summary, default=plain), parse_constant=lambda _: None)
    for path, content in (
        (directory.summary, lambda: summary),
        (directory.receipt, lambda: _stamps(plan, directory)),
    ):
        with replacing(path) as scratch:
            scratch.write_text(json.dumps(content(), indent=2) + "\n")
    return summary


def _check_outputs(plan: Plan, directory: RunDirectory, overwrite: bool) -> None:
    inputs = {path.resolve() for paths in plan.inputs.values() for path in paths}
    own = {
        path.resolve() for path in (*directory.files, *(directory.path / name for name in plan.by_products))
    }
    for path in inputs & own:
        raise InputError(f"{path} is an input, and the run would replace it; name another --run-dir")
    for output in plan.outputs:
        if output.resolve() in own:
            raise InputError(f"the run directory keeps its own {output.name}; name another output")
        if not overwrite and (output.resolve() in inputs or _shares_a_store(output.resolve(), inputs)):
            raise InputError(f"the output {output} is also an input; name another, or pass --overwrite")
        check_writable(output)


def _shares_a_store(output: Path, inputs: set[Path]) -> bool:
    """Whether the `output` is a Zarr store with an input in it, or lies in a store that is an input."""
    holds_an_input = is_zarr(output) and any(path.is_relative_to(output) for path in inputs)
    return holds_an_input or any(is_zarr(folder) for folder in inputs.intersection(output.parents))


def _before_requeue(world: Ranks, directory: RunDirectory, identity: RunIdentity) -> Archive | None:
    """What this very Slurm job saved before it was requeued: its --overwrite has been obeyed already."""
    restarts, job = world.broadcast(
        (os.environ.get("SLURM_RESTART_COUNT", "0"), os.environ.get("SLURM_JOB_ID"))
    )
    if restarts == "0" or not job:
        return None
    try:
        stored = directory.latest()
    except InputError:
        return None
    record = stored.values.get("run", {}) if stored else {}
    return stored if stored and record.get("slurm_job") == job and not identity.differences(stored) else None


def _check_same_run(stored: Archive, identity: RunIdentity, path: Path) -> None:
    found = identity.differences(stored) if "run" in stored.values else ["no command made it"]
    if found:
        raise InputError(
            f"{path} holds another run: {'; '.join(found)}. Name another --run-dir, or pass --overwrite to replace it"
        )


def _stamps(plan: Plan, directory: RunDirectory) -> dict[str, list[int] | None]:
    def stamp(path: Path) -> list[int] | None:
        return [path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else None

    by_products = (directory.path / name for name in plan.by_products)
    products = (*plan.outputs, *by_products, directory.result, directory.report, directory.summary)
    return {str(path.resolve()): stamp(path) for path in products}


def _delivered(plan: Plan, directory: RunDirectory) -> dict[str, Any]:
    """The summary, if all the products are still as they were delivered; else nothing."""
    try:
        intact = json.loads(directory.receipt.read_text()) == _stamps(plan, directory)
        return json.loads(directory.summary.read_text()) if intact else {}
    except (OSError, ValueError):
        return {}
