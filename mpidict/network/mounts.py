"""The file systems that a process sees, as Linux lists them."""

import os
import re
from pathlib import Path
from typing import NamedTuple


class Mount(NamedTuple):
    """`root` is the folder of the file system that shows at `point`, and `kind` is its type, such as "ext4"."""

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
    # Spaces and the like are written as a backslash and three octal digits.
    root, point = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field) for field in fields[3:5])
    return Mount(root, point, fields[fields.index("-") + 1], fields[-1].split(","))
