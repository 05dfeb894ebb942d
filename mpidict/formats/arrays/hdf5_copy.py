"""A copy of a user's HDF5 file, in which datasets can be replaced while all else stays as it was.

The copy is made byte for byte, since copying objects one by one breaks references, the order of creation and netCDF's
conventions. Whatever must be known of the file is read from the original, which is open only for reading. In the copy
no link to another file is ever followed, since the library would open that file for writing too.
"""

import os
import shutil
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.hdf5_links import find_linked_file, resolve
from mpidict.hdf5 import open_hdf5

_COPY_BYTES = 2**22


def copy_bytes(source: Path, target: Path, skipped: range = range(0)) -> None:
    """Copy a file but for the `skipped` bytes, which are about to be written over."""
    with source.open("rb") as old, target.open("wb") as new:
        while piece := old.read(min(_COPY_BYTES, skipped.start - old.tell())):
            new.write(piece)
        old.seek(skipped.stop)
        new.seek(skipped.stop)
        shutil.copyfileobj(old, new, _COPY_BYTES)
        new.truncate()


def copy_attributes(old: Any, new: Any, same_file: bool, without: Collection[str] = ()) -> None:
    """Copy attributes with their exact types. References mean something only within the `same_file`."""
    for key in old.attrs:
        attribute = old.attrs.get_id(key)
        kind = attribute.get_type()
        if key in without or (not same_file and (_has_references(kind) or key.startswith("_Netcdf4"))):
            continue
        if _has_pointers(kind):
            new.attrs.create(key, old.attrs[key], dtype=attribute.dtype)
            continue
        made = h5py.h5a.create(new.id, key.encode(), kind.copy(), attribute.get_space())
        if attribute.shape is not None:
            attribute.read(content := np.empty(attribute.shape, f"V{kind.get_size()}"), mtype=kind)
            made.write(content, mtype=kind)


def _has_references(kind: Any) -> bool:
    return bool(kind.detect_class(h5py.h5t.REFERENCE))


def _has_pointers(kind: Any) -> bool:
    """Whether the values of a type are more than their own bytes."""
    try:
        return bool(kind.dtype.hasobject)
    except TypeError:  # NumPy has no such type, so its bytes are copied as they are.
        return False


class FileCopy:
    """The `copy` of the `original` file, both open, which is going to lie in the `folder`."""

    def __init__(self, original: Any, copy: Any, folder: Path) -> None:
        self._original, self._copy, self._folder = original, copy, folder.resolve()
        self._path = Path(original.filename)
        names: list[str] = []
        original.visit(names.append)
        self._objects = {"/": original["/"]} | {f"/{name}": original[name] for name in names}
        self._groups = [name for name, item in self._objects.items() if isinstance(item, h5py.Group)]

    def keep_links(self) -> None:
        """Make the relative names of other files, in links and in virtual datasets, hold from the copy's folder."""
        for name in self._groups:
            for key in self._original[name]:
                link = self._original[name].get(key, getlink=True)
                if (
                    isinstance(link, h5py.ExternalLink)
                    and (moved := self._moved(link.filename)) != link.filename
                ):
                    del self._copy[name][key]
                    self._copy[name][key] = h5py.ExternalLink(moved, link.path)
        for name, item in self._objects.items():
            if isinstance(item, h5py.Dataset) and item.is_virtual:
                self._keep_virtual(name, item)

    def _moved(self, name: str) -> str:
        if name == "." or os.path.isabs(name):
            return name
        found = find_linked_file(name, self._path, "HDF5_VDS_PREFIX") or find_linked_file(name, self._path)
        target = found or self._path.parent / name
        return self._relative(target) if self._folder != self._path.parent.resolve() else name

    def _relative(self, path: Path) -> str:
        return os.path.relpath(path.parent.resolve() / path.name, self._folder)

    def _keep_virtual(self, name: str, old: Any) -> None:
        before, after = old.id.get_create_plist(), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        files = [before.get_virtual_filename(n) for n in range(before.get_virtual_count())]
        moved = {file: self._moved(file) for file in set(files)}
        if all(file == new for file, new in moved.items()):
            return
        for n, file in enumerate(files):
            names = os.fsencode(moved[file]), before.get_virtual_dsetname(n).encode()
            after.set_virtual(before.get_virtual_vspace(n), *names, _source_space(before, n))
        after.set_fill_value(np.array(old.fillvalue, old.dtype))

        def make(group: Any, key: str) -> Any:
            made = h5py.h5d.create(
                group.id, key.encode(), old.id.get_type().copy(), old.id.get_space(), dcpl=after
            )
            copy_attributes(old, dataset := h5py.Dataset(made), same_file=True)
            return dataset

        self.replace(name, make)

    def local_name(self, name: str) -> str:
        """Where `name` leads within the copy, once each group on its way that lay in another file is the copy's own.

        Such a group keeps its attributes, and has a link to each of its members. Groups that are missing are made.
        """
        here, keys = "", [key for key in name.split("/") if key]
        while True:
            key, group = keys.pop(0), self._copy[here or "/"]
            if not isinstance(group, h5py.Group):
                raise InputError(f"{here.lstrip('/')} is a dataset, so nothing can lie within it")
            link = group.get(key, getlink=True)
            if isinstance(link, h5py.SoftLink):
                here, keys = (
                    here * (not link.path.startswith("/")),
                    [*filter(None, link.path.split("/")), *keys],
                )
                continue
            here += f"/{key}" * (key != ".")
            if not keys:
                return here
            if isinstance(link, h5py.ExternalLink):
                self._bring_in(group, key, link)
            elif link is None:
                group.create_group(key)

    def _bring_in(self, parent: Any, key: str, link: Any) -> None:
        file = find_linked_file(link.filename, self._folder / "copy")
        if file is None or (place := resolve(file, link.path)) is None:
            raise InputError(f"{key} is a link to {link.filename}, which is not there")
        del parent[key]
        group = parent.create_group(key)
        with open_hdf5(place.file) as other:
            copy_attributes(other[place.name], group, same_file=False)
            for member in other[place.name]:
                group[member] = h5py.ExternalLink(
                    self._relative(place.file), f"{place.name.rstrip('/')}/{member}"
                )

    def replace(self, name: str, make: Callable[[Any, str], Any]) -> None:
        """Put what `make` creates in place of the link or dataset at a local `name`, for all that referred to that."""
        parent, _, key = name.rpartition("/")
        group, place = self._copy[parent or "/"], resolve(self._path, name) if self._is_own(name) else None
        old = place and self._original[place.name]
        if isinstance(old, h5py.Group):
            raise InputError(f"{name.lstrip('/')} is a group; name a dataset")
        aliases = [] if old is None else self._hard_links_to(old)
        for alias in {name, *aliases} if group.get(key, getlink=True) else ():
            self._copy.id.unlink(alias.encode())
        new = make(group, key)
        for alias in aliases:
            if not self._copy.id.links.exists(alias.encode()):
                self._copy[alias] = new
        if old is not None:
            self._redirect_references(old, new)

    def _is_own(self, name: str) -> bool:
        parent, _, key = name.rpartition("/")
        return isinstance(self._copy[parent or "/"].get(key, getlink=True), h5py.HardLink)

    def _hard_links_to(self, dataset: Any) -> list[str]:
        return [
            f"{name.rstrip('/')}/{key}"
            for name in self._groups
            for key in self._original[name]
            if isinstance(self._original[name].get(key, getlink=True), h5py.HardLink)
            and self._original[name][key] == dataset
        ]

    def _redirect_references(self, old: Any, new: Any) -> None:
        def redirected(before: Any, now: Any) -> Any:
            """What the copy holds `now`, with a reference to the new dataset wherever the original had the old."""
            if isinstance(before, h5py.Reference):
                if not _refers_to(self._original, before, old):
                    return now
                is_region = isinstance(before, h5py.RegionReference)
                region = h5py.h5r.get_region(before, old.id) if is_region else None
                return (
                    h5py.h5r.create(new.id, b".", h5py.h5r.DATASET_REGION, region) if is_region else new.ref
                )
            if isinstance(before, np.ndarray | np.void) and before.dtype.hasobject:
                indices: Any = before.dtype.names or np.ndindex(before.shape)
                for index in indices:
                    now[index] = redirected(before[index], now[index])
            return now

        for name, item in self._objects.items():
            for key in item.attrs:
                if item != old and _has_references(item.attrs.get_id(key).get_type()):
                    attributes = self._copy[name].attrs
                    attributes.modify(key, redirected(item.attrs[key], attributes[key]))
            if item != old and isinstance(item, h5py.Dataset) and _has_references(item.id.get_type()):
                self._copy[name][...] = redirected(item[()], self._copy[name][()])


def _source_space(properties: Any, number: int) -> Any:
    """What a mapping of a virtual dataset selects. Where that is all of a source, the file does not store its shape."""
    source, target = properties.get_virtual_srcspace(number), properties.get_virtual_vspace(number)
    if source.get_select_type() != h5py.h5s.SEL_ALL:
        return source
    if target.get_select_type() == h5py.h5s.SEL_HYPERSLABS and target.is_regular_hyperslab():
        _, _, counts, block = target.get_regular_hyperslab()
        sides = (
            side * (1 if count == h5py.h5s.UNLIMITED else count)
            for count, side in zip(counts, block, strict=True)
        )
        return h5py.h5s.create_simple(tuple(sides))
    return h5py.h5s.create_simple((target.get_select_npoints(),))


def _refers_to(file: Any, reference: Any, dataset: Any) -> bool:
    try:
        return bool(reference) and file[reference] == dataset
    except (KeyError, ValueError, OSError):  # It was broken in the original too.
        return False
