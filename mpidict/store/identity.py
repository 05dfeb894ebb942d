"""What makes two runs the same run: the command, its settings and the contents of its input."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpidict.errors import InputError
from mpidict.store.snapshot import plain

_WHOLE = 2**30  # bytes; a larger file is known by its size, its time and both its ends
_END = 2**24


def identify(
    command: str, settings: Mapping[str, Any], inputs: Mapping[str, Sequence[Path]]
) -> dict[str, Any]:
    """In the form it has after a trip through JSON. Inputs count by content, so they may be moved."""
    contents = {role: _fingerprint(paths) for role, paths in inputs.items() if paths}
    return json.loads(
        json.dumps({"command": command, "settings": settings, "inputs": contents}, default=plain)
    )


def short_hash(identity: Mapping[str, Any]) -> str:
    """Settings left at None do not count, so that adding an option renames no run directory."""
    settings = {name: value for name, value in identity["settings"].items() if value is not None}
    text = json.dumps({**identity, "settings": settings}, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """In words; empty for the same run."""
    if stored["command"] != wanted["command"]:
        return [f"the command was {stored['command']}, and is now {wanted['command']}"]
    found = []
    for name in sorted(stored["settings"].keys() | wanted["settings"].keys()):
        before, now = stored["settings"].get(name), wanted["settings"].get(name)
        if before != now:
            before, now = ("unset" if value is None else value for value in (before, now))
            found.append(f"{name.replace('_', '-')} was {before}, and is now {now}")
    roles = sorted(stored["inputs"].keys() | wanted["inputs"].keys())
    changed = [role for role in roles if stored["inputs"].get(role) != wanted["inputs"].get(role)]
    return found + [f"the input ({role}) has changed" for role in changed]


def _fingerprint(paths: Sequence[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        if path.is_dir():
            for file in sorted(path.rglob("*")):
                name = file.relative_to(path)
                if file.is_file() and not any(part.startswith(".") for part in name.parts):
                    digest.update(os.fsencode(name) + _digest(file))
        else:
            digest.update(_digest(path))
    return digest.hexdigest()


def _digest(path: Path) -> bytes:
    try:
        status = path.stat()
        if not path.is_file():
            raise InputError(f"cannot read {path}: it is not a regular file")
        with path.open("rb") as file:
            if status.st_size <= _WHOLE:
                return hashlib.file_digest(file, "sha256").digest()
            head = file.read(_END)
            file.seek(-_END, os.SEEK_END)
            return hashlib.sha256(
                f"{status.st_size} {status.st_mtime_ns}".encode() + head + file.read()
            ).digest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
