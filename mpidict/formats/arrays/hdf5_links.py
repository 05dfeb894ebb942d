"""Where the objects of an HDF5 file really lie, given its soft links, external links and virtual datasets.

Links are followed here by hand and only for reading, since the library would open a linked file just as it has opened
the first one, which may be for writing.
"""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from mpidict.errors import InputError
from mpidict.formats.arrays.cf import text_of
from mpidict.hdf5 import open_hdf5

_MOST_LINKS = 32
_BUILT_IN_FILTERS = range(1, 7)


class Place(NamedTuple):
    """A file, and a name in it that has no link on its way."""

    file: Path
    name: str


def find_linked_file(name: str, linking: Path, prefix_variable: str = "HDF5_EXT_PREFIX") -> Path | None:
    """The file that a link in the file `linking` names, sought in the places and the order that the library has."""
    given, folder = Path(name), linking.parent
    prefixes = [
        one.replace("${ORIGIN}", str(folder)) for one in os.environ.get(prefix_variable, "").split(":") if one
    ]
    relative = given.name if given.is_absolute() else given
    places = [one / relative for one in (*map(Path, prefixes), folder, Path(), linking.resolve().parent)]
    return next((path for path in [given] * given.is_absolute() + places if path.is_file()), None)


def resolve(path: Path, name: str, passed: set[Path] | None = None) -> Place | None:
    """Where `name` leads, or None if it leads nowhere. The files on the way are added to `passed`."""
    import h5py

    keys = name.split("/")
    for _ in range(_MOST_LINKS):
        with open_hdf5(path) as file:
            here, link = "", None
            while keys and not isinstance(link, h5py.SoftLink | h5py.ExternalLink):
                if (key := keys.pop(0)) not in ("", "."):
                    group = file[here or "/"]
                    if not isinstance(group, h5py.Group) or (link := group.get(key, getlink=True)) is None:
                        return None
                    here += f"/{key}"
        if isinstance(link, h5py.ExternalLink):
            if (linked := find_linked_file(link.filename, path)) is None:
                raise InputError(f"{name} is a link to {link.filename}, which is not there")
            path = linked
            if passed is not None:
                passed.add(linked)
        elif not isinstance(link, h5py.SoftLink):
            return Place(path, here or "/")
        is_relative = isinstance(link, h5py.SoftLink) and not link.path.startswith("/")
        keys = here.split("/")[:-1] * is_relative + link.path.split("/") + keys
    raise InputError(f"the links at {name} go round in a circle")


def locate_dataset(path: Path, name: str, files: set[Path] | None = None) -> Place:
    """Where a dataset lies. It is refused unless all of it can be read. The files it needs are added to `files`.

    The library itself reads a virtual dataset as blank wherever a part of it is missing.
    """
    files = set() if files is None else files
    if (place := resolve(path, name, files)) is None:
        raise InputError(f"{name} of {path} is a link to a dataset that is not there")
    with open_hdf5(place.file) as file:
        dataset = file[place.name]
        properties, raw_files = (
            dataset.id.get_create_plist(),
            [Path(one[0]) for one in dataset.external or ()],
        )
        load_filters(properties)
        count = properties.get_virtual_count() if dataset.is_virtual else 0
        parts = {
            (properties.get_virtual_filename(n), properties.get_virtual_dsetname(n)) for n in range(count)
        }
    if parts:
        # The parts may be compressed in any way, and those of a numbered series are not looked into.
        import_module("hdf5plugin")
    for raw in raw_files:
        files.add(
            Path(os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", str(place.file.parent)), raw)
        )
    for file_name, part in sorted(parts):
        for linked in _virtual_files(file_name, place.file):
            files.add(linked)
            if "%b" not in part and Place(linked, "/" + part.strip("/")) != place:
                locate_dataset(linked, part.replace("%%", "%"), files)
    return place


def _virtual_files(name: str, linking: Path) -> list[Path]:
    """A name with `%b` stands for a numbered series of files, which must have no gap."""
    if name == ".":
        return [linking]
    count = max(
        1, len(glob.glob(glob.escape(str(linking.parent / name)).replace("%b", "[0-9]*"))) * ("%b" in name)
    )
    names = [name.replace("%b", str(number)).replace("%%", "%") for number in range(count)]
    found = [find_linked_file(one, linking, "HDF5_VDS_PREFIX") for one in names]
    if None in found:
        raise InputError(f"a part of the dataset lies in {names[found.index(None)]}, which is not there")
    return [path for path in found if path]


def load_filters(properties: Any) -> None:
    """Load whatever decompresses a dataset that has these creation `properties`."""
    import h5py

    for code, *_, label in map(properties.get_filter, range(properties.get_nfilters())):
        if code not in _BUILT_IN_FILTERS:
            import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"it is compressed with filter {code} ({text_of(label)}), which hdf5plugin does not have"
            )


def members(group: Any, prefix: str = "", seen: set[Any] | None = None) -> Iterator[tuple[str, Any]]:
    """All that lies below a `group`, through any links, each once by its first name. A broken link gives None."""
    import h5py

    seen = {group} if seen is None else seen
    for key in group:
        item = None
        with suppress(KeyError, OSError, RuntimeError):
            item = group[key]
        if item is None or item not in seen:
            seen.add(item)
            yield prefix + key, item
            if isinstance(item, h5py.Group):
                yield from members(item, f"{prefix}{key}/", seen)


def refuse_broken_siblings(path: Path, chosen: str, broken: list[str]) -> None:
    """A detector numbers its parts. If one of them was `chosen` only because the others are missing, name those."""
    for name in broken:
        if re.sub(r"\d+", "", name) == re.sub(r"\d+", "", chosen):
            locate_dataset(path, name)
