"""Writing a dataset into a new HDF5 or netCDF-4 file, or into a copy of the file that it came from."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.formats.arrays import cf
from mpidict.formats.arrays.hdf5 import NAME, Origin
from mpidict.formats.arrays.sink import ArraySink, SinkArray, converted_encoding
from mpidict.formats.arrays.source import ArraySource, Location
from mpidict.hdf5 import allocate, create_hdf5, open_hdf5

_DIMENSIONS = {"T": "time", "C": "channel"}


def hdf5_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    """An output with a name is added to what its file holds already. Any other is a copy of the input's file."""
    (source,) = sources
    origin: Origin | None = source.header if source.format == NAME else None
    is_netcdf = output.path.suffix.lower() == ".nc"
    types = "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8" * is_netcdf
    encoding = source.encoding if origin else converted_encoding(source, types, can_mark=True)
    array = SinkArray(source.shown_axes, source.shown_shape, encoding)
    name = (output.name or (origin.name if origin else "data")).strip("/")
    template = (output.path if output.path.exists() else None) if output.name else origin and origin.path
    changes = cf.changed_attributes(source, encoding, origin.encoding if origin else None)
    is_own_file = bool(origin and template and not origin.is_linked and origin.path.samefile(template))
    in_place = (
        _bytes_of(origin) if origin and is_own_file and name == origin.name and not changes else range(0)
    )

    def make(group: Any, key: str) -> Any:
        from mpidict.formats.arrays.hdf5_copy import copy_attributes

        with ExitStack() as stack:
            old = stack.enter_context(open_hdf5(origin.place.file))[origin.place.name] if origin else None
            is_replacing = bool(is_own_file and origin and name == origin.name)
            # A dimension that netCDF can append to needs chunks.
            growing = (
                {"chunks": old.chunks, "maxshape": old.maxshape}
                if old and old.chunks and old.maxshape != old.shape
                else {}
            )
            fill = changes.get("_FillValue", old.fillvalue if old and old.dtype == encoding.dtype else None)
            made = allocate(
                group, key, array.shape, encoding.dtype, fillvalue=fill, track_order=is_netcdf, **growing
            )
            if old:
                copy_attributes(old, made, is_replacing, without=changes)
        made.attrs.update({key: value for key, value in changes.items() if value is not None})
        return made

    def create(scratch: Path) -> list[str]:
        import h5py

        from mpidict.formats.arrays.hdf5_copy import FileCopy, copy_bytes

        if not template:
            with create_hdf5(scratch, track_order=is_netcdf) as file:
                made = make(file, name)
                if is_netcdf:
                    _add_dimensions(made, source)
            return [name]
        copy_bytes(template, scratch, skipped=in_place)
        with open_hdf5(template) as original, h5py.File(scratch, "r+", locking=False) as file:
            copy = FileCopy(original, file, output.path.resolve().parent)
            copy.keep_links()
            local = copy.local_name(name)
            if not in_place:
                copy.replace(local, make)
        return [local]

    extra = template.stat().st_size - len(in_place) if template else 0
    leaves_scales = bool(origin and source.own_metadata and not (is_own_file and name == origin.name))
    return ArraySink(
        NAME,
        output.path,
        [array],
        create,
        extra_bytes=extra,
        copy_of=origin.path if origin and not output.name else None,
        warnings=source.own_metadata * leaves_scales,
    )


def add_dataset(source: Path, name: str, template: Path, target: Path) -> None:
    """Write to `target` a copy of the file `template`, with the dataset that has this `name` in the file `source`."""
    import h5py

    from mpidict.formats.arrays.hdf5_copy import FileCopy, copy_attributes, copy_bytes

    def make(group: Any, key: str) -> Any:
        group.copy(given[name], key, without_attrs=True)
        copy_attributes(given[name], group[key], same_file=False)
        return group[key]

    copy_bytes(template, target)
    with (
        open_hdf5(source) as given,
        open_hdf5(template) as original,
        h5py.File(target, "r+", locking=False) as file,
    ):
        copy = FileCopy(original, file, template.resolve().parent)
        copy.replace(copy.local_name(name), make)


def _bytes_of(origin: Origin) -> range:
    """Where a dataset lies in its file, if that is in one piece, so that ranks can write over it in a copy."""
    with open_hdf5(origin.place.file) as file:
        dataset = file[origin.place.name]
        is_plain = not (dataset.chunks or dataset.is_virtual or dataset.external)
        offset = dataset.id.get_offset() if is_plain and dataset.id.get_storage_size() else None
        return range(offset, offset + dataset.id.get_storage_size()) if offset else range(0)


def _add_dimensions(dataset: Any, source: ArraySource) -> None:
    """netCDF knows a variable's axes by the dimension scales that are attached to it."""
    for axis, dimension, length in zip(source.shown_axes, dataset.dims, dataset.shape, strict=True):
        name, step = _DIMENSIONS.get(axis, axis.lower()), source.spacing.get(axis)
        scale = dataset.parent.create_dataset(
            name, data=np.arange(length) * (step or 1), track_order=True, track_times=False
        )
        scale.make_scale(name)
        if step:
            scale.attrs["units"] = "um"
        dimension.attach_scale(scale)
