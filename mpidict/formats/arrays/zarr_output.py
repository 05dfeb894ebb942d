"""Writing arrays into a copy of the Zarr store that they came from, or into a new store, in whole chunks or shards."""

import base64
import json
import math
import os
import re
import shutil
import struct
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import cf, ome_zarr
from mpidict.formats.arrays.decoding import quiet_libraries
from mpidict.formats.arrays.sink import ArraySink, SinkArray, converted_encoding
from mpidict.formats.arrays.source import ArraySource, Box, Location
from mpidict.formats.arrays.zarr_store import (
    METADATA_FILES,
    NAME,
    Origin,
    attributes_of,
    dimension_names,
    open_node,
)
from mpidict.formats.parts import is_zarr

# A new array has chunks with these sides in an image and in a volume, and with a side of 1 along any other axis.
_IMAGE_CHUNK, _VOLUME_CHUNK = {"Y": 256, "X": 256}, {"Z": 64, "Y": 128, "X": 128}
_DIMENSIONS = {"T": "time", "C": "channel"}


def zarr_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    """An output with a name is added to its store. Any other is a copy of the input's store, if that is Zarr."""
    origin: Origin | None = sources[0].header if sources[0].format == NAME else None
    wants_ome = output.path.name.lower().endswith(".ome.zarr") or len(sources) > 1
    if output.name or not (wants_ome or origin):
        if len(sources) > 1:
            raise InputError(f"one array cannot hold {len(sources)} images; leave out ':{output.name}'")
        return _one_array(sources[0], output)
    return (
        _copy_of_store(sources, output.path)
        if origin and (origin.image or not wants_ome)
        else _new_images(sources, output.path)
    )


def _sink(
    path: Path, arrays: dict[str, SinkArray], lay_out: Callable[[Path], None], **facts: Any
) -> ArraySink:
    """The `arrays` go by their paths within the folder that `lay_out` makes."""

    def create(scratch: Path) -> list[int]:
        lay_out(scratch)
        return []

    def write_chunks(scratch: Path, number: int, box: Box, block: np.ndarray) -> None:
        import zarr

        folder = scratch / list(arrays)[number]
        # Version 2 may have no fill value, and then a chunk that is left out is undefined.
        with quiet_libraries(), zarr.config.set({"array.write_empty_chunks": (folder / ".zarray").exists()}):
            zarr.open_array(folder, mode="r+")[box] = block

    facts = {"members": set(arrays), **facts}
    return ArraySink(NAME, path, list(arrays.values()), create, write_chunks, **facts)


def _copy_of_store(sources: Sequence[ArraySource], path: Path) -> ArraySink:
    store, arrays = sources[0].header.store, dict[str, SinkArray]()
    for number, source in enumerate(sources):
        for level, old in enumerate(source.header.arrays):
            grain = tuple(old.shards or old.chunks)
            arrays[old.path] = SinkArray(
                source.letters, tuple(old.shape), source.encoding, image=number, level=level, chunk=grain
            )
    kept = _files_to_copy(store, set(arrays))

    def lay_out(scratch: Path) -> None:
        import zarr

        for file in kept:
            (scratch / file).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(store / file, scratch / file)
        changed = [
            source for source in sources if source.respaced or source.encoding != source.header.encoding
        ]
        for source in changed:
            for old in source.header.arrays:
                _create_array(scratch / old.path, source, arrays[old.path], old, old.metadata.zarr_format)
            if source.respaced and (image := source.header.image):
                group = zarr.open_group(scratch / image.group, mode="r+", use_consolidated=False)
                ome_zarr.set_spacing(group, source, image.levels.index(source.header.arrays[0].path))
        if changed:
            consolidate_again(scratch)
        if (
            len(changed) == len(sources)
            and sources[0].encoding.dtype == np.float32
            and (xml := scratch / "OME/METADATA.ome.xml").exists()
        ):
            xml.write_bytes(re.sub(rb'(<Pixels [^>]*?\bType=")\w+', rb"\1float", xml.read_bytes()))

    extra = sum((store / file).stat().st_size for file in kept)
    return _sink(path, arrays, lay_out, extra_bytes=extra, copy_of=store, members=arrays_in(store))


def arrays_in(store: Path) -> set[str]:
    """The paths of the arrays in the groups of a `store`. A store that is itself an array has none."""
    found = set()
    for folder, subfolders, names in os.walk(store, followlinks=True):
        metadata = Path(folder, "zarr.json").read_bytes() if "zarr.json" in names else b""
        if ".zarray" in names or (metadata and json.loads(metadata).get("node_type") == "array"):
            found.add(Path(folder).relative_to(store).as_posix())
            subfolders.clear()
    return found - {"."}


def _files_to_copy(store: Path, rewritten: set[str]) -> list[Path]:
    """All files of a `store` but the chunks of the arrays that are `rewritten`, and what a killed run has left."""
    files = []
    for folder, subfolders, names in os.walk(store, followlinks=True):
        here = Path(folder).relative_to(store)
        is_rewritten = "/".join(here.parts) in rewritten
        subfolders[:] = [] if is_rewritten else [name for name in subfolders if not name.startswith(".")]
        files += [here / name for name in names if name in METADATA_FILES or not is_rewritten]
    return files


def _one_array(source: ArraySource, output: Location) -> ArraySink:
    """Only what is new is written under a scratch name: the array, and any groups above it that do not exist yet."""
    origin: Origin | None = source.header if source.format == NAME else None
    old, top, inner = (
        origin.arrays[0] if origin else None,
        output.path,
        (output.name or "").strip("/").split("/"),
    )
    inner = list(filter(None, inner))
    version: Any = old.metadata.zarr_format if old is not None else 3
    if inner and is_zarr(top):
        version = open_node(top).metadata.zarr_format
    while inner and is_zarr(top):
        if not hasattr(open_node(top), "members"):
            raise InputError(f"{top} is an array, so nothing can lie within it")
        top /= inner.pop(0)
    if output.name and is_zarr(top) and hasattr(open_node(top), "members"):
        raise InputError(f"{output.name} is a group; name an array")
    encoding = source.encoding if origin else converted_encoding(source, can_mark=True)
    grain = _new_chunk(source, source.shown_axes)
    if old is not None:
        grain = tuple(old.shards if old.shards and version == 3 else old.chunks)
    array = SinkArray(source.shown_axes, source.shown_shape, encoding, chunk=grain)

    def lay_out(scratch: Path) -> None:
        import zarr

        for depth in range(len(inner)):
            zarr.create_group(scratch.joinpath(*inner[:depth]), zarr_format=version)
        _create_array(scratch.joinpath(*inner), source, array, old, version, is_moved=True)

    is_beside = bool(origin and top.resolve().is_relative_to(origin.store.resolve()))
    return _sink(
        top,
        {"/".join(inner): array},
        lay_out,
        warnings=source.own_metadata * (not is_beside),
    )


def _new_images(sources: Sequence[ArraySource], path: Path) -> ArraySink:
    """OME-Zarr 0.5. Several images are laid out as bioformats2raw does it."""
    arrays, groups = {}, [str(number) for number in range(len(sources))] if len(sources) > 1 else [""]
    for number, (group, source) in enumerate(zip(groups, sources, strict=True)):
        axes = source.in_order(ome_zarr.AXES)
        if sum(axis not in "CZYX" for axis in axes) > 1:
            raise InputError(f"OME-Zarr cannot hold the axes {axes}")
        chunk = _new_chunk(source, axes)
        arrays[f"{group}/0".lstrip("/")] = SinkArray(
            axes, source.lengths(axes), converted_encoding(source), image=number, chunk=chunk
        )

    def lay_out(scratch: Path) -> None:
        import zarr

        if len(sources) > 1:
            zarr.create_group(scratch, attributes={"ome": {"version": "0.5", "bioformats2raw.layout": 3}})
        for group, source, (name, array) in zip(groups, sources, arrays.items(), strict=True):
            zarr.create_group(
                scratch / group, attributes=(attributes := ome_zarr.new_attributes(source, array.axes))
            )
            names = [axis["name"] for axis in attributes["ome"]["multiscales"][0]["axes"]]
            zarr.create_array(
                scratch / name,
                shape=array.shape,
                dtype=array.encoding.dtype,
                chunks=array.chunk or "auto",
                dimension_names=names,
            )

    return replace(_sink(path, arrays, lay_out), format="OME-Zarr")


def _new_chunk(source: ArraySource, axes: str) -> tuple[int, ...]:
    sides = _VOLUME_CHUNK if source.lengths("Z") > (1,) else _IMAGE_CHUNK
    return tuple(
        min(length, sides.get(axis, 1)) for axis, length in zip(axes, source.lengths(axes), strict=True)
    )


def _create_array(
    path: Path, source: ArraySource, array: SinkArray, old: Any, version: Any, is_moved: bool = False
) -> None:
    """An empty `array`, with the attributes, chunks and compression of the `old` one as far as the `version` allows.

    A level of an OME image is described by its group, so it gets attributes of its own only if it `is_moved` out of
    that.
    """
    import zarr

    encoding, is_level = array.encoding, bool(old is not None and source.header.image)
    changes = (
        {}
        if is_level and not is_moved
        else cf.changed_attributes(
            source, encoding, None if old is None or is_level else source.header.encoding
        )
    )
    attributes = ({} if old is None else old.attrs.asdict() if is_level else attributes_of(old)) | changes
    names = (old is not None and dimension_names(old)) or [
        _DIMENSIONS.get(axis, axis.lower()) for axis in array.axes
    ]
    fill = attributes.pop("_FillValue", None)
    fill = encoding.no_data[0] if encoding.no_data and "_FillValue" not in changes else fill
    # xarray takes the fill value of version 2 for the mark of missing data.
    is_for_xarray = version == 2 and (is_moved or not is_level)
    options: dict[str, Any] = {"chunks": array.chunk, "fill_value": None if is_for_xarray else 0}
    if old is not None and old.metadata.zarr_format == version:
        options |= {"chunks": old.chunks, "shards": old.shards, "compressors": old.compressors or None}
        options["filters"] = old.filters if old.dtype == encoding.dtype else None
        if version == 3:
            options["chunk_key_encoding"] = old.metadata.chunk_key_encoding
        else:
            options |= {
                "chunk_key_encoding": {"name": "v2", "separator": old.metadata.dimension_separator},
                "order": old.order,
            }
    if version == 3:
        options["dimension_names"] = names
        attributes["_FillValue"] = _as_text(fill) if encoding.dtype.kind == "f" and fill is not None else fill
    elif is_for_xarray:
        attributes["_ARRAY_DIMENSIONS"] = names
    if fill is not None:
        options["fill_value"] = np.array(fill).astype(encoding.dtype).item()
    kept = {
        key: _plain(value) for key, value in attributes.items() if value is not None and not _is_nan(value)
    }
    zarr.create_array(
        path,
        shape=array.shape,
        dtype=encoding.dtype,
        zarr_format=version,
        attributes=kept,
        overwrite=True,
        **options,
    )


def _as_text(number: float) -> str:
    """A float's fill value as xarray writes it, since JSON has no NaN."""
    return base64.b64encode(struct.pack("<d", number)).decode()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _is_nan(value: Any) -> bool:
    return isinstance(value, float | np.floating) and math.isnan(value)


def consolidate_again(store: Path) -> None:
    """Bring a store's summary of its metadata up to date, if it has one."""
    import zarr

    root = store / "zarr.json"
    if (store / ".zmetadata").exists() or (
        root.exists() and json.loads(root.read_text()).get("consolidated_metadata")
    ):
        with quiet_libraries():
            zarr.consolidate_metadata(store)
