"""Edge lists: two agents a line."""

import re
from pathlib import Path

from mpidict.errors import InputError
from mpidict.formats.text import read_text


def read_edges(path: Path) -> list[tuple[int, int]]:
    """Agents are whole numbers. Comments after #, a heading and further columns, such as weights, are passed over."""
    edges: list[tuple[int, int]] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        fields = re.findall(r"[^\s,;|\"']+", line.partition("#")[0])
        pair = [re.fullmatch(r"([0-9]+)(\.0*)?", field) for field in fields[:2]]
        if len(pair) == 2 and pair[0] and pair[1]:
            edges.append((int(pair[0][1]), int(pair[1][1])))
        elif fields and (edges or pair[0]):
            raise InputError(
                f"{path}, line {number}: an edge is two agent numbers; found {line.strip()[:60]!r}"
            )
    if not edges:
        raise InputError(f"{path} lists no edges: each line should hold two agent numbers")
    return edges
