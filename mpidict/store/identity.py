"""What makes two runs the same run: the command, its settings and the contents of its input."""

import hashlib
import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpidict.errors import InputError
from mpidict.network.ranks import Ranks
from mpidict.store.inputs import InputFiles
from mpidict.store.reading import read_values
from mpidict.store.rundir import RunDirectory
from mpidict.store.snapshot import plain

_DIGITS = 8
# This is the role of the files that the inputs link to. The records of earlier releases lack it.
LINKED = "linked"


class RunIdentity:
    """The run that is asked for, to be set against the `values["run"]` of stored files. Methods are collective."""

    def __init__(self, command: str, settings: Mapping[str, Any], inputs: InputFiles, ranks: Ranks) -> None:
        self._command, self.inputs, self._ranks = command, inputs, ranks
        self._settings = ranks.on_root(lambda: json.loads(json.dumps(settings, default=plain)))

    def record(self) -> dict[str, Any]:
        """Its entries of `values["run"]`."""
        checksums = {role: self.inputs.checksums.get(role) for role in self.inputs.stamps}
        identity = {"command": self._command, "settings": self._settings, "inputs": checksums}
        return {"identity": identity, "stamps": self.inputs.stamps}

    def differences(self, stored: Mapping[str, Any]) -> list[str]:
        """In words; empty for the same run."""
        found = self._other_settings(stored["identity"])
        if stored["identity"]["command"] != self._command:
            return found
        if self._lacks_links(stored):
            warnings.warn(
                "an earlier release began this run, and did not record the files that its input links to; "
                "if those have changed since, pass --overwrite",
                stacklevel=1,
            )
        return found + self._other_inputs(stored)

    def _lacks_links(self, stored: Mapping[str, Any]) -> bool:
        return LINKED in self.inputs.stamps and LINKED not in stored["identity"]["inputs"]

    def default_directory(self, stem: Path) -> Path:
        """`stem`-HASH: the folder that holds this run already, or else the name for a new one."""
        # The name of a run on a large file follows from its checksum, which may be of an earlier release's
        # kind or have been put off. So such a run is looked for, and files that are as it left them are not read.
        # So is a run on linked files that an earlier release left unfinished.
        if self.inputs.large or LINKED in self.inputs.stamps:
            for path, stored in self._with_these_settings(stem):
                if not (self._lacks_links(stored) and stored["progress"] == 1) and not self._other_inputs(
                    stored
                ):
                    return path
        self.inputs.take_checksums(urgent=False)
        # Settings left at None do not count, so that adding an option renames no run directory.
        settings = {name: value for name, value in self._settings.items() if value is not None}
        inputs = self.inputs.stamps | self.inputs.checksums
        text = json.dumps({"command": self._command, "settings": settings, "inputs": inputs}, sort_keys=True)
        return stem.with_name(f"{stem.name}-{hashlib.sha256(text.encode()).hexdigest()[:_DIGITS]}")

    def _with_these_settings(self, stem: Path) -> list[tuple[Path, dict[str, Any]]]:
        """The folders and their records, those of untouched inputs first."""
        ranks, found = self._ranks, []
        folders = ranks.on_root(lambda: sorted(stem.parent.glob(f"{stem.name}-{'?' * _DIGITS}")))
        for folder in folders[ranks.share(len(folders))]:
            for path in RunDirectory(folder, ranks).states:
                try:
                    stored = read_values(path).get("run")
                except InputError:
                    continue
                if stored and not self._other_settings(stored["identity"]):
                    found.append((folder, stored))
                break
        found = [entry for theirs in ranks.allgather(found) for entry in theirs]
        return sorted(found, key=lambda entry: entry[1].get("stamps") != self.inputs.stamps)

    def _other_settings(self, stored: Mapping[str, Any]) -> list[str]:
        if stored["command"] != self._command:
            return [f"the command was {stored['command']}, and is now {self._command}"]
        found = []
        for name in sorted(stored["settings"].keys() | self._settings.keys()):
            before, now = stored["settings"].get(name), self._settings.get(name)
            if before != now:
                before, now = ("unset" if value is None else value for value in (before, now))
                found.append(f"{name.replace('_', '-')} was {before}, and is now {now}")
        return found

    def _other_inputs(self, stored: Mapping[str, Any]) -> list[str]:
        inputs, checksums, found = self.inputs, stored["identity"]["inputs"], []
        for role in sorted(checksums.keys() | inputs.stamps.keys()):
            if role == LINKED and role not in checksums:
                continue
            if role not in checksums or role not in inputs.stamps:
                same = False
            elif "stamps" in stored:
                same = inputs.matches(role, stored["stamps"][role], checksums[role])
            else:
                same = inputs.released_checksum(role) == checksums[role]
            if not same:
                unknown = role in checksums and checksums[role] is None
                doubt = ", or was touched or copied after a run too short to take its checksum" * unknown
                found.append(f"the input ({role}) has changed{doubt}")
        return found
