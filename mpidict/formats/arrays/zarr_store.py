"""Reading the arrays of a local Zarr store, version 2 or 3, through zarr-python."""

import base64
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import cf, ome_zarr
from mpidict.formats.arrays.encoding import Encoding
from mpidict.formats.arrays.source import LONGEST_CHUNK, ArraySource, Box, Location, guessed_axes
from mpidict.formats.parts import choose, is_zarr

NAME = "Zarr"
METADATA_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
# These are the names that xarray's users give to the axes.
_LETTERS = {
    name: letter
    for letter, names in {
        "T": "t time frame",
        "C": "c ch channel channels band",
        "Z": "z",
        "Y": "y lat latitude row",
        "X": "x lon longitude col column",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class Origin:
    """The `store`, its `arrays` that hold the source and then its lower levels, and any OME `image` they are of."""

    store: Path
    arrays: list[Any]
    encoding: Encoding
    image: ome_zarr.Image | None


def open_node(path: Path) -> Any:
    """The array or group at `path`, only for reading. Consolidated metadata is passed over, since it may be stale."""
    import zarr
    from zarr.errors import ContainsArrayError, GroupNotFoundError

    store = zarr.storage.LocalStore(path, read_only=True)
    try:
        return zarr.open_group(store, mode="r", use_consolidated=False)
    except (ContainsArrayError, GroupNotFoundError):
        return zarr.open_array(store, mode="r")


def arrays_of(node: Any) -> dict[str, Any]:
    """All the arrays at or below a `node`, by their paths in the store."""
    found = (
        [node, *(member for _, member in node.members(max_depth=None))]
        if hasattr(node, "members")
        else [node]
    )
    return {one.path: one for one in sorted(found, key=lambda one: one.path) if hasattr(one, "shape")}


def dimension_names(array: Any) -> list[str] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return list(names) if names and all(names) else None


def attributes_of(array: Any) -> dict[str, Any]:
    """The attributes, with any `_FillValue` as a number.

    In version 2 xarray keeps that as the array's fill value. In version 3 it writes a float's bytes in base64, and
    netCDF-C spells out the numbers that JSON lacks.
    """
    attributes, fill = array.attrs.asdict(), array.metadata.fill_value
    if isinstance(text := attributes.get("_FillValue"), str):
        is_base64 = text.endswith("=")
        attributes["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(text))[0] if is_base64 else float(text)
        )
    elif array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes and fill is not None:
        attributes["_FillValue"] = fill
    return attributes


def encoding_of(array: Any) -> Encoding:
    return cf.encoding_of(array.dtype, attributes_of(array))


def open_zarr(location: Location) -> list[ArraySource]:
    """The OME images at or below the name, or else the array that has it, or the only volume or image below it."""
    path, name = location.path, (location.name or "").strip("/")
    root = open_node(path)
    is_group = hasattr(root, "members")
    if name and not (is_group and name in root):
        choose(path, name, list(arrays_of(root)), [], "array")
    node = root[name] if name else root
    if hasattr(node, "members") and (images := list(ome_zarr.find_images(node))):
        return [_of_image(path, root, image, 0) for image in images]
    for image in ome_zarr.find_images(root) if is_group else ():
        if name in image.levels:
            return [_of_image(path, root, image, image.levels.index(name))]
    arrays = arrays_of(node)
    coordinates = " ".join(
        str(one.attrs.get(key, "")) for one in (root, *arrays.values()) for key in ("coordinates", "bounds")
    )
    ranks = {
        own: one.ndim * (one.dtype.kind in "buif")
        for own, one in arrays.items()
        if one.basename not in coordinates.split()
    }
    volumes, planes = ([own for own, rank in ranks.items() if rank >= least] for least in (3, 2))
    if not (sensible := [name] if name in arrays else volumes or planes):
        raise InputError("it has no array of numbers with two axes or more")
    return [_of_array(path, arrays[choose(path, None, list(arrays), sensible, "array")])]


def _of_image(store: Path, root: Any, image: ome_zarr.Image, level: int) -> ArraySource:
    arrays = [root[path] for path in image.levels[level:]]
    axes, encoding = ome_zarr.letters_of(image.multiscale), Encoding(arrays[0].dtype.newbyteorder("="))
    if len(axes) != arrays[0].ndim:
        raise InputError(f"its OME metadata has no axes for the {arrays[0].shape} array {arrays[0].path}")
    return _source(
        Origin(store, arrays, encoding, image),
        axes,
        spacing=image.spacing(level),
        affine=image.affine(level),
        own_metadata=image.own_metadata(level),
    )


def _of_array(store: Path, array: Any) -> ArraySource:
    attributes, names = array.attrs.asdict(), dimension_names(array) or []
    letters = "".join(
        _LETTERS.get(name.lower(), "abcdefghij"[index % 10]) for index, name in enumerate(names)
    )
    is_named = set("YX") <= set(letters) and len(set(letters)) == array.ndim
    declared = cf.declared_axes(array.ndim, attributes.get("axes")) or (letters if is_named else None)
    if not declared and letters[:1] == "T":
        declared = "T" + guessed if (guessed := guessed_axes(array.shape[1:])) else None
    axes = declared or guessed_axes(array.shape)
    folders = [(store / array.path).with_name(name) for name in names] if array.path else []
    facts = {
        "spacing": cf.spacing_of(attributes, axes),
        "affine": cf.affine_of([open_node(one) for one in folders[-2:] if is_zarr(one)]),
        "own_metadata": ("its coordinates",) * any(map(is_zarr, folders)),
    }
    return _source(
        Origin(store, [array], encoding_of(array), None), axes, axes_declared=bool(declared), **facts
    )


def _source(origin: Origin, axes: str | None, **facts: Any) -> ArraySource:
    array, chunks = origin.arrays[0], tuple(origin.arrays[0].chunks)

    def read(box: Box) -> np.ndarray:
        return np.asarray(array[box], origin.encoding.dtype)

    # A chunk that spans several frames would be decoded again for each of them.
    spans_frames = any(side > 1 for axis, side in zip(axes or "", chunks, strict=False) if axis not in "ZCYX")
    chunk = chunks if spans_frames or max(chunks, default=0) > LONGEST_CHUNK else None
    return ArraySource(
        NAME, tuple(array.shape), origin.encoding, read, axes, chunk=chunk, header=origin, **facts
    )


def linked_files(location: Location) -> set[Path]:
    """The metadata of version 2, which lies in hidden files that would else not count as a part of the store."""
    nodes, files = [location.path], set[Path]()
    for folder in nodes:
        files.update(path for name in METADATA_FILES[1:] if (path := folder / name).is_file())
        if not (folder / ".zarray").exists() and not (folder / "zarr.json").exists():
            nodes += [path for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")]
    return files
