"""Edge lists: two agents a line."""

import re
from pathlib import Path

from mpidict.errors import InputError
from mpidict.formats.text.decoding import read_text


def read_edges(path: Path) -> list[tuple[int, int]]:
    """Agents are whole numbers. Comments after #, a heading and further columns, such as weights, are passed over."""
    edges: list[tuple[int, int]] = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        fields = re.findall(r"[^\s,;|\"']+", line.partition("#")[0])
        pair = [agent for agent in map(_agent, fields[:2]) if agent is not None]
        if len(pair) == 2:
            edges.append((pair[0], pair[1]))
        elif fields and (edges or pair):
            raise InputError(
                f"{path}, line {number}: an edge is two agent numbers; found {line.strip()[:60]!r}"
            )
    if not edges:
        raise InputError(f"{path} lists no edges: each line should hold two agent numbers")
    return edges


def _agent(field: str) -> int | None:
    """NumPy's savetxt writes even whole numbers as 1.0e+00."""
    try:
        number = float(field)
    except ValueError:
        return None
    return int(number) if number.is_integer() and number >= 0 else None
