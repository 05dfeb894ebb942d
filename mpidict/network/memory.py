"""A rank's share of memory. It follows totals and limits, never what is free, so it is the same each time."""

import os
import resource
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path, PurePosixPath

from mpidict.network.mounts import mounts
from mpidict.network.ranks import Ranks

_USABLE = 0.9  # of a share; the rest is the system's
_RESERVE = 2**29  # bytes for the interpreter, the kernels and the samples, which no split makes smaller


def memory_for_block(world: Ranks) -> int:
    """The bytes that the rank with the smallest share has for its atoms and their working arrays. Collective."""
    limits = {"node": os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")} | cgroup_limits()
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits[f"rank {world.rank}"] = address_space
    with closing(world.on_node()) as node:
        share = -int(world.max(-smallest_share(node.allgather(limits))))
    # Where ranks are so many that the reserve is most of a share, splitting a small dictionary would not help.
    return max(int(_USABLE * share) - _RESERVE, share // 2)


def smallest_share(limits: list[dict[str, int]]) -> int:
    """From each rank's limits by name. The ranks that name the same limit share it equally."""
    sharers = Counter(name for own in limits for name in own)
    return min(limit // sharers[name] for own in limits for name, limit in own.items())


def cgroup_limits(process: Path = Path("/proc/self")) -> dict[str, int]:
    """The memory limits of this process's control group and those above it, in version 1 or 2, by file."""
    try:
        memberships = os.fsdecode((process / "cgroup").read_bytes())
    except OSError:
        return {}
    groups = {
        controller: PurePosixPath(path)
        for _, controllers, path in (line.split(":", 2) for line in memberships.splitlines())
        for controller in controllers.split(",")
    }
    limits = {}
    for mount in mounts(process):
        if mount.kind == "cgroup2":
            group, names = groups.get(""), ["memory.max", "memory.high"]
        elif mount.kind == "cgroup" and "memory" in mount.options:
            group, names = groups.get("memory"), ["memory.limit_in_bytes"]
        else:
            continue
        if group is None or not group.is_relative_to(mount.root):
            continue
        inside = group.relative_to(mount.root)
        for file in (
            Path(mount.point, folder, name) for folder in (inside, *inside.parents) for name in names
        ):
            with suppress(OSError, ValueError):  # no such controller here, or "max"
                limits[str(file)] = int(file.read_text())
    return limits
