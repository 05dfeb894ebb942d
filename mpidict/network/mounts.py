"""The file systems that a process sees, as Linux lists them."""

import os
from pathlib import Path
from typing import NamedTuple


class Mount(NamedTuple):
    """`root` is the folder of the file system that shows at `point`, and `kind` is its type, such as "ext4"."""

    device: int
    root: str
    point: str
    kind: str
    options: list[str]


def mounts(process: Path = Path("/proc/self")) -> list[Mount]:
    """The mounts of a process, or none where the system does not list them."""
    try:
        lines = os.fsdecode((process / "mountinfo").read_bytes()).split("\n")
    except OSError:
        return []
    return [_parse(line.split(" ")) for line in lines if line]


def _parse(fields: list[str]) -> Mount:
    major, minor = map(int, fields[2].split(":"))
    kind = fields[fields.index("-") + 1]
    return Mount(os.makedev(major, minor), fields[3], fields[4], kind, fields[-1].split(","))
