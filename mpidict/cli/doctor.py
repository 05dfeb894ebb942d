"""`mpidict doctor`: whether MPI, its launcher, HDF5 and the file system work together, found by trying them."""

import argparse
import json
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import h5py
import numpy as np

from mpidict.cli import options
from mpidict.cli.main import BAD_INPUT
from mpidict.cli.session import Session
from mpidict.errors import InputError
from mpidict.network.advice import vendor
from mpidict.network.launch import binding_advice, launcher, library_version
from mpidict.network.layout import Layout
from mpidict.network.network import Network
from mpidict.network.ranks import Ranks
from mpidict.store.claims import Claim
from mpidict.store.reading import Archive
from mpidict.store.shared_output import is_parallel
from mpidict.store.snapshot import RowBlock, Snapshot
from mpidict.store.visibility import check_shared
from mpidict.store.writing import write

_PATIENCE = 60  # seconds for the trial on two ranks
_ROW = 2**15  # entries; enough for MPI to leave the protocol that it keeps for short messages
_AS_ROOT = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
_ON_ONE_CORE = {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_OWN_CHECKS = ("mpi", "hdf5", "wheel", "cache")  # those that need no second rank


@dataclass(frozen=True)
class Finding:
    """`status` is "ok", "note" or "problem"; the last two come with `advice`."""

    check: str
    status: str
    found: str
    advice: str | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--run-dir",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="a folder on the file system that runs will use (default: here)",
    )
    options.add_json(parser)


def run(arguments: argparse.Namespace, session: Session) -> int:
    world, folder = session.world, arguments.run_dir
    library = _library()
    findings = [library, *_wheel_note(), _hdf5(), world.on_root(_cache)]
    ranks, parallel, trial = world.size, is_parallel(world), None
    if world.size > 1:
        findings += [_launched(world), _exchange(world)]
    elif library.status == "ok":
        mpirun, srun = _find("mpirun") or _find("mpiexec"), vendor(library.found).srun
        if launcher():
            findings.append(
                Finding("launcher", "note", "one rank was started", "start two or more to try MPI")
            )
        elif not mpirun and _find("srun"):
            advice = f"run this command on two nodes, under {srun}"
            findings.append(
                Finding("launcher", "note", "there is srun but no mpirun, so MPI was not tried", advice)
            )
        else:
            try:
                trial = _trial(mpirun, folder)
                ranks, parallel = trial["ranks"], trial["parallel_hdf5"]
            except InputError as error:
                advice = f"put the mpirun of {library.found} first on PATH (load its module), or use {srun}"
                findings.append(Finding("launcher", "problem", str(error), advice))
            findings += _root_note(library.found)
    if trial:
        findings += [Finding(**entry) for entry in trial["checks"] if entry["check"] not in _OWN_CHECKS]
    else:
        findings += _binding(world) + _storage(world, folder)
    healthy = world.broadcast(all(finding.status != "problem" for finding in findings))
    if arguments.json:
        checks = list(map(asdict, findings))
        session.console.summary({"ok": healthy, "ranks": ranks, "parallel_hdf5": parallel, "checks": checks})
    elif world.is_root:
        for finding in findings:
            print(f"{finding.status:<8} {finding.check:<9} {finding.found}")
            if finding.advice:
                print(f"{'':<18} to do: {finding.advice}")
    return 0 if healthy else BAD_INPUT


def _library() -> Finding:
    try:
        return Finding("mpi", "ok", library_version())
    except InputError as error:
        return Finding("mpi", "problem", *str(error).rsplit("; ", 1))


def _wheel_note() -> list[Finding]:
    """mpi4py looks in the environment's own lib/ before the site's."""
    own, site = Path(sys.prefix), None
    if "MPI4PY_LIBMPI" not in os.environ and any(own.glob("lib/libmpi.so*")):
        path = os.pathsep.join(
            p for p in os.get_exec_path() if not Path(p).resolve().is_relative_to(own.resolve())
        )
        site = shutil.which("mpicc", path=path) or shutil.which("srun", path=path)
    if not site:
        return []
    return [
        Finding(
            "wheel",
            "note",
            f"the MPI in {own} hides any of the site's ({site}), and may not use its fast network",
            "load the site's MPI module and run make setup again, or name its library in MPI4PY_LIBMPI",
        )
    ]


def _cache() -> Finding:
    from mpidict.kernels.jit import CACHE_ADVICE, cache_folder

    if folder := cache_folder():
        return Finding("cache", "ok", f"compiled code is kept in {folder}")
    return Finding("cache", "note", "compiled code cannot be kept, so every start compiles it", CACHE_ADVICE)


def _launched(world: Ranks) -> Finding:
    name = started[0] if (started := launcher()) else "the launcher"
    nodes = len(set(world.allgather(socket.gethostname())))
    return Finding("launcher", "ok", f"{name} started {world.size} ranks on {nodes} node{'s' * (nodes > 1)}")


def _binding(world: Ranks) -> list[Finding]:
    advice = binding_advice(world)
    return [Finding("binding", "note", *advice.split("; ", 1))] if advice else []


def _find(program: str) -> str | None:
    return shutil.which(
        program, path=os.pathsep.join([*os.get_exec_path(), str(Path(sys.executable).parent)])
    )


def _hdf5() -> Finding:
    found = f"h5py {h5py.__version__} with HDF5 {h5py.version.hdf5_version}"
    if h5py.get_config().mpi:
        return Finding("hdf5", "ok", f"{found}, parallel")
    return Finding(
        "hdf5",
        "note",
        f"{found}, serial: ranks will write each file in turn",
        "for hundreds of ranks, load a parallel HDF5 module and run make setup again",
    )


def _root_note(library: str) -> list[Finding]:
    if os.geteuid() or "Open MPI" not in library or _AS_ROOT.keys() <= os.environ.keys():
        return []
    advice = f"export {' '.join(f'{name}={value}' for name, value in _AS_ROOT.items())}"
    return [Finding("user", "note", "Open MPI refuses to run as root unless told", advice)]


def _trial(mpirun: str | None, folder: Path) -> dict:
    """The report of this command on two ranks, under the launcher that the user would get."""
    if not mpirun:
        raise InputError("there is no mpirun or mpiexec on PATH")
    with subprocess.Popen(
        [mpirun, "-n", "2", sys.executable, "-m", "mpidict", "doctor", "--json", f"--run-dir={folder}"],
        env=_AS_ROOT | _ON_ONE_CORE | dict(os.environ),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
    ) as process:
        try:
            output, errors = process.communicate(timeout=_PATIENCE)
        except subprocess.TimeoutExpired:
            process.terminate()
            raise InputError(f"two ranks under {mpirun} did not finish in {_PATIENCE} s") from None
    try:
        report = json.JSONDecoder().raw_decode(output, output.index("{"))[0]
        if report["ranks"] == 2:
            return report
    except (ValueError, KeyError):
        pass
    lines = [line.strip() for line in errors.splitlines() if any(map(str.isalpha, line))]
    ours = [line.removeprefix("mpidict: error: ") for line in lines if line.startswith("mpidict: error: ")]
    cause = " ".join(ours or lines[:4]) or f"exit status {process.returncode}"
    raise InputError(f"two ranks under {mpirun} failed: {cause}")


def _exchange(world: Ranks) -> Finding:
    with Network(world, Layout(topology="ring", threads=1)) as network:
        heard = network.exchange(np.full((1, _ROW), float(world.rank)))
        wrong = world.sum(int((heard != network.sources[:, None]).any()))
    if wrong:
        return Finding("exchange", "problem", f"{wrong} ranks received wrong data", "use another MPI library")
    return Finding("exchange", "ok", f"{world.size} ranks exchanged data round a ring")


@contextmanager
def _scratch(world: Ranks, folder: Path) -> Iterator[Path]:
    def make() -> tuple[Path, Path]:
        # A run directory need not exist yet, and a check should not create it.
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        claim = held.enter_context(Claim(nearest, [f"doctor-{os.getpid()}"], f"in {folder.absolute()}"))
        claim.work.mkdir()
        return claim.path, claim.work

    with ExitStack() as held:
        lock, scratch = world.on_root(make)
        check_shared(lock, world, str(folder.absolute()), writing=True)
        yield scratch


def _storage(world: Ranks, folder: Path) -> list[Finding]:
    how = "in parallel" if is_parallel(world) else "in turn" if world.size > 1 else "alone"
    try:
        with _scratch(world, folder) as scratch:
            row = RowBlock(np.full((1, _ROW), float(world.rank)), world.rank, world.size)
            write(scratch / "trial.h5", world, Snapshot({"kind": "trial"}, {"rows": row}))
            Archive(scratch / "trial.h5", world)
            found = f"written {how} and read back whole, in {folder.absolute()}"
            return [Finding("file", "ok", found)]
    except InputError as error:
        advice = "keep runs in a writable folder, with free space, that all nodes share (--run-dir)"
        return [Finding("file", "problem", str(error), advice)]
