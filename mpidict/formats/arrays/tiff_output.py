"""Writing TIFF stacks: like the input if that was one, and else as OME-TIFF."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpidict.formats.arrays import imagej, ome
from mpidict.formats.arrays.pictures.tiff import CLASSIC_TIFF_BYTES, NO_DATA_TAG
from mpidict.formats.arrays.sink import ArraySink, SinkArray, converted_encoding
from mpidict.formats.arrays.source import ArraySource, Location
from mpidict.formats.arrays.tiff import GREY, NAME, PALETTE, Stack

OME_SUFFIXES = (".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf8")
_OME_TYPES = "u1 i1 u2 i2 u4 i4 f4 f8"
# A viewer reads only the strips that it shows, so those of a pyramid have so few rows.
_PYRAMID_ROWS = 64
# An identifier that is always the same lets a run give the same bytes again.
_UUID = "00000000-0000-0000-0000-000000000000"

# Each array goes with the arguments by which tifffile writes it.
_Written = list[tuple[SinkArray, dict[str, Any]]]


def tiff_sink(sources: Sequence[ArraySource], output: Location) -> ArraySink:
    import tifffile

    own: Stack | None = sources[0].header if sources[0].format == NAME else None
    lost: tuple[str, ...] = ()
    if own and not own.ome and not _can_stay_as_it_is(sources[0], output.path):
        lost, own = ("ImageJ's metadata, since it is written as OME-TIFF",) * bool(own.imagej), None
    written = _like_input(sources) if own else _as_new_ome(sources)
    is_imagej = bool(own and own.imagej)
    is_large = (
        sum(math.prod(array.shape) * array.encoding.dtype.itemsize for array, _ in written)
        > CLASSIC_TIFF_BYTES
    )

    def create(scratch: Path) -> list[int]:
        kind: dict[str, Any] = {"imagej": is_imagej, "ome": not own, "bigtiff": is_large and not is_imagej}
        with tifffile.TiffWriter(scratch, byteorder="<", **kind) as writer:
            common: dict[str, Any] = {
                "software": "mpidict",
                "returnoffset": True,
                "truncate": is_large and is_imagej,
            }
            places: list[Any] = []
            for array, options in written:
                arguments: dict[str, Any] = {
                    "shape": array.shape,
                    "dtype": array.encoding.dtype,
                    **common,
                    **options,
                }
                places.append(writer.write(**arguments))
        return [place[0] for place in places]

    return ArraySink(
        NAME if own else "OME-TIFF", output.path, [array for array, _ in written], create, warnings=lost
    )


def _can_stay_as_it_is(source: ArraySource, path: Path) -> bool:
    """Whether a stack that has no OME-XML can be written in its own kind of TIFF file."""
    own: Stack = source.header
    if path.name.lower().endswith(OME_SUFFIXES):
        return False
    return imagej.can_hold(source, own.axes) if own.imagej else not source.respaced


def _like_input(sources: Sequence[ArraySource]) -> _Written:
    written: _Written = []
    for number, source in enumerate(sources):
        own: Stack = source.header
        axes, options = source.letters, dict(own.options)
        encoding = (
            source.encoding if source.encoding.dtype != bool else converted_encoding(source, _OME_TYPES)
        )
        if encoding.dtype.kind == "f":
            options |= {
                "colormap": None,
                "photometric": GREY if options["photometric"] == PALETTE else options["photometric"],
            }
        if own.ome:
            xml = (
                None if number else ome.for_one_file(own.ome, [one.header.number for one in sources], sources)
            )
            options |= {"description": xml, "metadata": None}
        elif own.imagej:
            # ImageJ's files may hold their planes in any order, but are written in this one.
            theirs = "".join(sorted(own.axes, key=imagej.AXES.index))
            axes = "".join(axes[own.axes.index(axis)] for axis in theirs)
            options |= imagej.options_for(source, own.imagej, theirs, own.was_scaled)
        array = SinkArray(axes, source.lengths(axes), encoding, "<", image=number)
        if not own.levels or own.imagej:
            written.append((array, options))
            continue
        options["rowsperstrip"] = _PYRAMID_ROWS
        written.append((array, options | {"subifds": len(own.levels)}))
        reduced = options | {
            "subfiletype": 1,
            "description": None,
            "metadata": None,
            "extratags": (),
            "resolution": None,
        }
        written += [
            (replace(array, shape=shape, level=level), reduced) for level, shape in enumerate(own.levels, 1)
        ]
    return written


def _as_new_ome(sources: Sequence[ArraySource]) -> _Written:
    """OME has one axis for time, which all axes of no known meaning share with it."""
    written: _Written = []
    for number, source in enumerate(sources):
        axes, encoding = source.in_order("TZCYX"), converted_encoding(source, _OME_TYPES, can_mark=True)
        times = [axis for axis in axes if axis not in "ZCYX"]
        facts: dict[str, Any] = {
            f"PhysicalSize{axis}": side for axis, side in source.spacing.items() if axis in axes
        }
        facts |= {"axes": "T" * bool(times) + axes[len(times) :], "UUID": _UUID}
        shape = (math.prod(source.lengths("".join(times))),) * bool(times) + source.lengths(
            axes[len(times) :]
        )
        tags = [(NO_DATA_TAG, "s", 0, str(mark), True) for mark in encoding.no_data]
        options = {"shape": shape, "photometric": GREY, "metadata": facts, "extratags": tags}
        written.append((SinkArray(axes, source.lengths(axes), encoding, "<", image=number), options))
    return written
