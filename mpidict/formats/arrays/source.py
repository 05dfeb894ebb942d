"""An array in a file, and the place for one like it in a new file."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

Box = tuple[slice, ...]

MICRONS = {"m": 1e6, "meter": 1e6, "cm": 1e4, "mm": 1e3, "nm": 1e-3, "Å": 1e-4, "inch": 25400.0}


@dataclass(frozen=True)
class Volume:
    """Everything here is in the order of the file, with the axis that varies fastest last.

    Attributes
    ----------
    kind : the file's format. Only its writer looks at `header`.
    dtype, read : of the stored samples, in native byte order. `read` takes a slice for each axis.
    axes : a letter for each, if the file says or its format settles it. Others than Z, Y, X and C count as T does.
    fortran : whether NumPy shows the axes in the opposite order.
    chunk : if reading a small box costs much more than its size, the shape that is decoded at once.
    voxel : its sides by axis, in micrometres if the file names a unit.
    scaling : the slope and intercept that give a sample's value.
    no_data : the sample that stands for a missing one.
    mosaic_period : after how many pixels the colour filters of a raw frame repeat, or 1 if the file declares none.
    doubts : what the user should hear of.
    """

    kind: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    axes: str | None
    fortran: bool = False
    chunk: tuple[int, ...] | None = None
    voxel: dict[str, float] = field(default_factory=dict)
    scaling: tuple[float, float] = (1.0, 0.0)
    no_data: float | None = None
    header: Any = None
    mosaic_period: int = 1
    doubts: tuple[str, ...] = ()

    @property
    def shown_shape(self) -> tuple[int, ...]:
        return self.shape[::-1] if self.fortran else self.shape

    def values(self, box: Box) -> np.ndarray:
        """Scaled, and NaN where there is no data."""
        samples = without_no_data(self.read(box), self.no_data)
        if self.scaling == (1, 0):
            return samples
        slope, intercept = self.scaling
        # float32 would lose the steps between samples beside a large intercept.
        exact = np.float32 if abs(intercept) <= 2**16 * abs(slope) else float
        return samples.astype(np.result_type(samples.dtype, exact)) * slope + intercept


@dataclass(frozen=True)
class Target:
    """How a new file holds its array.

    Attributes
    ----------
    axes, dtype, scaling, no_data : as a `Volume` has them, but with the file's byte order.
    create : writes all but the array into an empty file. Returns where the array begins, or in HDF5 its name.
    finish : completes the file, given the least and greatest sample, their mean and their standard deviation.
    extra_bytes : roughly, what the file holds beside the array.
    """

    axes: str
    dtype: np.dtype
    create: Callable[[Path], int | str]
    scaling: tuple[float, float] = (1.0, 0.0)
    no_data: float | None = None
    finish: Callable[[Path, tuple[float, ...]], None] | None = None
    extra_bytes: int = 0


def without_no_data(samples: np.ndarray, no_data: float | None) -> np.ndarray:
    """With NaN in place of `no_data`, as floats if there is any."""
    if samples.dtype == bool:
        return samples.view(np.uint8)
    if no_data is None or math.isnan(no_data):
        return samples
    if samples.dtype.kind == "f":
        # Programs print the lowest float32 with too few digits, or even beyond the type's range.
        largest = float(np.finfo(samples.dtype).max)
        extreme = abs(no_data) > 0.999 * largest
        blank = (
            samples * np.sign(no_data) > 0.999 * largest
            if extreme
            else samples == samples.dtype.type(no_data)
        )
    else:
        blank = samples == no_data
    return (
        np.where(blank, np.nan, samples.astype(np.result_type(samples.dtype, np.float32)))
        if blank.any()
        else samples
    )


def in_order(volume: Volume, letters: str) -> str:
    """The volume's axes in the order of `letters`, any others first."""
    assert volume.axes
    return "".join(sorted(volume.axes, key=letters.find))


def shown_axes(volume: Volume) -> str:
    assert volume.axes
    return volume.axes[::-1] if volume.fortran else volume.axes


def lengths(volume: Volume, axes: str) -> tuple[int, ...]:
    """Along these `axes`, and 1 along any that the volume lacks."""
    own = dict(zip(volume.axes or "", volume.shape, strict=True))
    return tuple(own.get(axis, 1) for axis in axes)


def unscaled_type(volume: Volume, types: str = "") -> np.dtype:
    """What holds the volume's values without a scaling: its own type, or the first of `types` that is as wide."""
    dtype = np.dtype(np.uint8) if volume.dtype == bool and types else volume.dtype
    if volume.scaling == (1, 2 ** (8 * dtype.itemsize - 1)) and dtype.kind == "i" and volume.no_data is None:
        dtype = np.dtype(f"u{dtype.itemsize}")  # FITS's way of storing unsigned numbers
    elif volume.scaling != (1, 0):
        dtype = np.result_type(dtype, np.float32)
    return next(
        (np.dtype(one) for one in types.split() if np.can_cast(dtype, one)),
        np.dtype(types.split()[-1]) if types else dtype,
    )
