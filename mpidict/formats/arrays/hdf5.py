"""Reading a dataset of an HDF5, NeXus or netCDF-4 file."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import cf
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.hdf5_links import Place, locate_dataset, members, refuse_broken_siblings, resolve
from mpidict.formats.arrays.source import LONGEST_CHUNK, ArraySource, Box, Location, guessed_axes
from mpidict.formats.parts import choose
from mpidict.hdf5 import open_hdf5

NAME = "HDF5"


@dataclass(frozen=True)
class Origin:
    """A dataset by the `path` and the `name` that the user knows, the `place` where it lies, and its `encoding`.

    It `is_linked` if the way there leads through an external link, even one that comes back to the same file.
    """

    path: Path
    name: str
    place: Place
    encoding: Encoding
    is_linked: bool


def encoding_of(dataset: Any) -> Encoding:
    file = dataset.file
    is_netcdf = "_NCProperties" in file.attrs or Path(file.filename).suffix.lower() == ".nc"
    return cf.encoding_of(dataset.dtype, dataset.attrs, is_netcdf)


def open_hdf5_dataset(location: Location) -> list[ArraySource]:
    name, linked = _chosen(location), set[Path]()
    resolve(location.path, name, linked)
    place, parent = locate_dataset(location.path, name), resolve(location.path, name.rpartition("/")[0])
    assert parent
    with open_hdf5(parent.file) as file:
        axes_of_group = file[parent.name].attrs.get("axes")
    with open_hdf5(place.file) as file:
        dataset = file[place.name]
        shape, encoding, attributes = dataset.shape or (), encoding_of(dataset), dataset.attrs
        is_compressed = dataset.chunks and dataset.id.get_create_plist().get_nfilters()
        chunk = dataset.chunks if is_compressed and max(dataset.chunks) > LONGEST_CHUNK else None
        labels = attributes.get("axes"), attributes.get("DIMENSION_LABELS")
        declared = cf.declared_axes(len(shape), *labels, axes_of_group, dataset.parent.attrs.get("axes"))
        axes = declared or guessed_axes(shape)
        spacing, has_scales = cf.spacing_of(attributes, axes), "DIMENSION_LIST" in attributes
        affine = None
        # A file that was copied object by object has references to its scales that lead nowhere.
        with suppress(RuntimeError, OSError, KeyError, ValueError):
            affine = cf.affine_of([axis[0] for axis in list(dataset.dims)[-2:] if has_scales and len(axis)])

    def read(box: Box) -> np.ndarray:
        with open_hdf5(place.file) as file:
            return np.asarray(file[place.name][box], encoding.dtype)

    return [
        ArraySource(
            NAME,
            shape,
            encoding,
            read,
            axes,
            axes_declared=bool(declared),
            chunk=chunk,
            spacing=spacing,
            affine=affine,
            header=Origin(location.path, name, place, encoding, bool(linked)),
            own_metadata=("its coordinates",) * (has_scales and not spacing),
        )
    ]


@dataclass(frozen=True)
class _Contents:
    """The names of the `datasets` in a group with their number of axes, of NeXus's `signals`, and of `broken` links.

    A dataset that does not hold real numbers counts as having no axes. The datasets that may need other files are
    `elsewhere`.
    """

    datasets: dict[str, int]
    signals: list[str]
    broken: list[str]
    elsewhere: list[str]


def _contents(path: Path, name: str) -> _Contents:
    import h5py

    # The library cannot follow a link back into a file that it has open without locks.
    place = resolve(path, name) or Place(path, name)
    with open_hdf5(place.file) as file:
        if isinstance(start := file[place.name], h5py.Dataset):
            return _Contents({name: start.ndim}, [name], [], [name])
        prefix = f"{name}/" * bool(name)
        found = {prefix.rstrip("/"): start} | dict(members(start, prefix))
        datasets = {own: item for own, item in found.items() if isinstance(item, h5py.Dataset)}
        signals: dict[Any, str] = {}
        for own, group in found.items():
            if (
                isinstance(group, h5py.Group)
                and (key := cf.text_of(group.attrs.get("signal")))
                and key in group
            ):
                # A signal that is a broken link is kept, so that it is refused by name.
                item, whole = group.get(key), f"{own}/{key}".lstrip("/")
                if item is None or getattr(item, "ndim", 0) >= 2:
                    signals.setdefault(whole if item is None else item, whole)
        # A complex dataset can be the default only where there is no real image.
        kinds = (
            "buif" if any(item.ndim > 1 and item.dtype.kind in "buif" for item in datasets.values()) else "c"
        )
        ranks = {own: item.ndim * (item.dtype.kind in kinds) for own, item in datasets.items()}
        broken = [own for own, item in found.items() if item is None]
        elsewhere = [
            own
            for own, item in datasets.items()
            if place.file != path or item.file != file or item.is_virtual or item.external
        ]
        return _Contents(ranks, list(signals.values()), broken, elsewhere)


def _chosen(location: Location) -> str:
    """The dataset that is named, or else NeXus's signal, or the only one of several slices, or the only image."""
    path, name = location.path, (location.name or "").strip("/")
    if resolve(path, name) is None:
        contents = _contents(path, "")
        if name in contents.broken:
            locate_dataset(path, name)
        choose(path, name, list(contents.datasets), [], "dataset")
    contents = _contents(path, name)
    volumes, images = ([own for own, rank in contents.datasets.items() if rank >= least] for least in (3, 2))
    if not (sensible := contents.signals or volumes or images):
        for broken in contents.broken:
            locate_dataset(path, broken)
        raise InputError("it has no dataset of numbers with two axes or more")
    chosen = choose(path, None, list(contents.datasets), sensible, "dataset")
    refuse_broken_siblings(path, chosen, contents.broken)
    return chosen


def linked_files(location: Location) -> set[Path]:
    """The files that hold the named dataset, or else NeXus's signals, or else any dataset of the file."""
    contents, files = _contents(location.path, (location.name or "").strip("/")), set[Path]()
    for name in contents.signals or contents.elsewhere:
        # What is missing is refused when it is read, if it ever is.
        with suppress(InputError):
            locate_dataset(location.path, name, files)
    return files
