"""A dataset of an HDF5, NeXus or netCDF-4 file. The output is a copy of the file in which that dataset is new."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays.source import Box, Target, Volume, lengths, shown_axes, unscaled_type
from mpidict.formats.parts import choose
from mpidict.hdf5 import open_hdf5

_LONGEST_CHUNK = 256  # a compressed chunk with a longer side would be decoded again for many blocks
_BUILT_IN = range(1, 7)  # HDF5's own filters
_SCALING = ("scale_factor", "add_offset")
_NO_DATA = ("_FillValue", "missing_value")
_OF_SCALES = ("DIMENSION_LIST", "REFERENCE_LIST")


def open_dataset(path: Path, name: str | None) -> Volume:
    with open_hdf5(path) as file:
        name = _chosen(file, path, name)
        dataset = file[name]
        shape, dtype, attributes = dataset.shape or (), dataset.dtype, dataset.attrs
        _check_readable(dataset)
        packed = (
            dataset.chunks
            and dataset.id.get_create_plist().get_nfilters()
            and max(dataset.chunks) > _LONGEST_CHUNK
        )
        slope, intercept = (_number(attributes.get(key)) for key in _SCALING)
        axes = _declared_axes(dataset) or {2: "YX", 3: "YXC" if shape[-1:] in ((3,), (4,)) else "ZYX"}.get(
            len(shape)
        )
        facts: dict[str, Any] = {
            "chunk": dataset.chunks if packed else None,
            "voxel": _voxel(dataset, axes),
            "scaling": (slope or 1.0, intercept or 0.0),
            "no_data": next((_number(attributes[key]) for key in _NO_DATA if key in attributes), None),
        }

    def read(box: Box) -> np.ndarray:
        with open_hdf5(path) as file:
            return np.asarray(file[name][box], dtype.newbyteorder("="))

    return Volume("HDF5", shape, dtype.newbyteorder("="), read, axes, header=(path, name), **facts)


def _chosen(file: Any, path: Path, name: str | None) -> str:
    """The dataset that is named, or else the only one of several slices, or NeXus's signal, or the only image."""
    import h5py

    if name and file.get(name, getlink=True) and file.get(name) is None:
        raise InputError(f"{name} is a link to a file or dataset that is not there")
    found = file.get(name or "/")
    if isinstance(found, h5py.Dataset):
        return str(name).lstrip("/")
    datasets: dict[Any, tuple[str, int]] = {}
    signals, seen = set(), set()

    def visit(group: Any, prefix: str) -> None:
        seen.add(group)
        for key in group:
            if isinstance(item := group.get(key), h5py.Group) and item not in seen:
                visit(item, f"{prefix}{key}/")
            elif isinstance(item, h5py.Dataset):
                datasets.setdefault(item, (prefix + key, item.ndim * (item.dtype.kind in "buif")))
                signals.update([item] * (_text(group.attrs.get("signal")) == key))

    visit(*((found, f"{name.strip('/')}/") if found and name else (file, "")))
    kinds = (
        [own for item, (own, rank) in datasets.items() if rank >= least and (not marked or item in signals)]
        for least, marked in ((2, True), (3, False), (2, False))
    )
    sensible = next(filter(None, kinds), [])
    if not sensible and found:
        raise InputError("it has no dataset of numbers with two axes or more")
    return choose(path, None if found else name, [own for own, _ in datasets.values()], sensible, "dataset")


def _check_readable(dataset: Any) -> None:
    """Load the detectors' filters if they are needed. A virtual dataset would read as blank where a file is missing."""
    import h5py

    properties, folder = dataset.id.get_create_plist(), Path(dataset.file.filename).parent
    filters = [properties.get_filter(n) for n in range(properties.get_nfilters())]
    if dataset.is_virtual or any(code not in _BUILT_IN for code, *_ in filters):
        import_module("hdf5plugin")
    for code, *_, label in filters:
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"it is compressed with filter {code} ({_text(label)}), which hdf5plugin does not have"
            )
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        other = source.file_name
        if (
            other != "."
            and "%" not in other
            and not any(p.exists() for p in (folder / other, folder / Path(other).name))
        ):
            raise InputError(f"a part of the dataset lies in {other}, which is not there")


def _text(value: Any) -> str:
    parts = [] if value is None else np.ravel(value).tolist()
    return "".join(part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts)


def _number(value: Any) -> float | None:
    array = np.ravel(value)
    return float(array[0]) if array.size == 1 and array.dtype.kind in "uif" else None


def _declared_axes(dataset: Any) -> str | None:
    for declared in (
        dataset.attrs.get("axes"),
        dataset.attrs.get("DIMENSION_LABELS"),
        dataset.parent.attrs.get("axes"),
    ):
        letters = "".join(filter(str.isalpha, _text(declared).upper()))
        if len(set(letters)) == len(letters) == dataset.ndim and set("YX") <= set(letters) <= set("TZCYX"):
            return letters
    return None


def _voxel(dataset: Any, axes: str | None) -> dict[str, float]:
    for key in ("element_size_um", "voxel_size", "spacing"):
        sides = np.ravel(dataset.attrs.get(key))
        if sides.shape == (3,) and sides.dtype.kind in "uif":
            order = [axis for axis in axes or "" if axis in "ZYX"]
            return dict(zip(order if len(order) == 3 else "ZYX", sides.astype(float).tolist(), strict=True))
    return {}


def hdf5_target(volume: Volume, dtype: np.dtype | None, path: Path, name: str | None) -> Target:
    """An output with a `name` is added to what its file holds already."""
    import h5py

    source, own_name = volume.header if volume.kind == "HDF5" else (None, "data")
    kept, axes = source and not dtype, shown_axes(volume)
    stored, template = dtype or (volume.dtype if source else unscaled_type(volume)), source
    if name:
        template = path if path.exists() else None
    if template:
        with open_hdf5(template) as file:
            if isinstance(replaced := file.get(name or own_name), h5py.Group):
                raise InputError(f"{name} is a group; name a dataset")
            extra = template.stat().st_size - (replaced.id.get_storage_size() if replaced is not None else 0)
    dataset = (name or own_name).strip("/")

    def allocate(group: Any, key: str) -> Any:
        """Its place in the file is fixed at once, so that ranks can fill it independently."""
        early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        made = group.create_dataset(
            key, lengths(volume, axes), stored, dcpl=early, fill_time="never", track_times=False
        )
        if source:
            with open_hdf5(source) as file:
                _copy_attributes(file[own_name], made, () if kept else _SCALING)
        else:
            made.attrs["axes"] = axes
        if len(volume.voxel) == 3 and not source:
            made.attrs["element_size_um"] = [volume.voxel[axis] for axis in axes if axis in volume.voxel]
        if not source and volume.no_data is not None and volume.scaling == (1, 0):
            made.attrs["missing_value"] = volume.no_data
        return made

    def create(scratch: Path) -> str:
        with h5py.File(scratch, "w", locking=False) as file:
            if template:
                with open_hdf5(template) as old:
                    _copy_tree(old, file, dataset, allocate)
            if dataset not in file:
                allocate(file, dataset)
        return dataset

    scaling = volume.scaling if kept else (1.0, 0.0)
    no_data = volume.no_data if kept or volume.scaling == (1, 0) else None
    return Target(axes, stored, create, scaling, no_data, extra_bytes=max(0, extra) if template else 0)


def _copy_attributes(old: Any, new: Any, without: tuple[str, ...] = ()) -> None:
    """But for references, which would point into the other file."""
    import h5py

    for key in old.attrs:
        dtype = old.attrs.get_id(key).dtype
        if key not in (*without, *_OF_SCALES) and h5py.check_ref_dtype(dtype) is None:
            with suppress(OSError, TypeError):  # a type that h5py cannot read
                new.attrs.create(key, old.attrs[key], dtype=dtype)


def _copy_tree(old: Any, new: Any, name: str, allocate: Callable[[Any, str], Any]) -> None:
    """With its links and dimension scales, and with `allocate` in place of the dataset `name`."""
    import h5py

    replaced, copies = old.get(name), {old["/"]: new["/"]}

    def copy(group: Any, target: Any, prefix: str) -> None:
        _copy_attributes(group, target)
        for key in group:
            link, item = group.get(key, getlink=True), group.get(key)
            # Where a link to another file leads to the dataset, what it leads to is copied in.
            leads_there = f"{name}/".startswith(f"{prefix}{key}/") or (item is not None and item == replaced)
            if isinstance(link, h5py.SoftLink) or (isinstance(link, h5py.ExternalLink) and not leads_there):
                target[key] = link
            elif item in copies:
                target[key] = copies[item]
            elif isinstance(item, h5py.Group):
                copies[item] = target.create_group(key)
                copy(item, copies[item], f"{prefix}{key}/")
            elif item == replaced:
                copies[item] = allocate(target, key)
            else:
                group.copy(item, target, key, without_attrs=True)
                copies[item] = target[key]
                _copy_attributes(item, target[key])

    copy(old, new, "")
    for item, made in copies.items():
        if isinstance(item, h5py.Dataset) and "DIMENSION_LIST" in item.attrs:
            for axis, twin in zip(item.dims, made.dims, strict=False):
                for scale in filter(copies.__contains__, axis.values()):
                    twin.attach_scale(copies[scale])
