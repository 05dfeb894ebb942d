"""Opening the arrays of a denoise run, and reading their pages a block at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mpidict.errors import InputError
from mpidict.formats.arrays import Volume, is_volume_file, open_volume
from mpidict.formats.arrays.pictures import read_mask
from mpidict.formats.arrays.raw import slabs
from mpidict.formats.arrays.slices import open_slices
from mpidict.formats.arrays.source import lengths, shown_axes
from mpidict.tasks.denoise.blocks.frames import Pages, checked_axes, companion_axes, depth_axis
from mpidict.tasks.denoise.blocks.pixels import Pixels, check_sigma_map, places_of_interest
from mpidict.tasks.denoise.blocks.tiling import Region, extent
from mpidict.tasks.denoise.files.listing import Item, Location
from mpidict.tasks.denoise.picture_file import known_values, read_pictures

_ROI, _SIGMA = "the region of interest", "the map of sigma"


def open_location(location: Location, axes: str | None) -> Volume:
    if location.slices:
        return open_slices(location.slices, colour=(axes or "").endswith("C"))
    return open_volume(location.path, location.name)


def with_axes(volume: Volume, axes: str | None, location: Location) -> Volume:
    """As the user named them, for the array as NumPy shows it; or else as the file does."""
    if axes is None and volume.axes is None:
        example = {3: "ZYX", 4: "TZYX"}.get(len(volume.shape), "TZCYX")
        raise InputError(
            f"{location} does not say what the axes of its {volume.shown_shape} array are; "
            f"name them, as in --axes {example}"
        )
    if axes is None:
        return volume
    axes = checked_axes(axes, volume.shown_shape)[:: -1 if volume.fortran else 1]
    voxel = {
        new: volume.voxel[old]
        for new, old in zip(axes, volume.axes or axes, strict=True)
        if old in volume.voxel
    }
    return replace(
        volume, axes=axes, voxel=volume.voxel | {axis: side for axis, side in voxel.items() if axis in "ZYX"}
    )


def pages_of(volume: Volume, depth_by_voxels: bool) -> Pages:
    """With `depth_by_voxels`, the depth of a page is the axis of the thickest slices rather than Z."""
    axes = volume.axes or ""
    return Pages(axes, volume.shape, depth_axis(volume.voxel, axes, volume.shape) if depth_by_voxels else "Z")


def open_beside(volume: Volume, location: Location, role: str, named_axes: str | None) -> Volume:
    """Another array of the voxels of `volume`. A format that names its axes may have them in another order.

    Its `role` is "the reference", which has the whole shape, or that of an array which may lack some axes.
    """
    other, whole = open_location(location, named_axes), role == "the reference"
    same = other.axes and other.kind != volume.kind and lengths(volume, other.axes) == other.shape
    if same and (not whole or math.prod(other.shape) == math.prod(volume.shape)) and not named_axes:
        return other
    if whole and other.shown_shape != volume.shown_shape:
        raise InputError(
            f"the reference {location} has the shape {other.shown_shape}, but the image has {volume.shown_shape}"
        )
    axes = shown_axes(volume)
    if not whole:
        axes = companion_axes(role, other.shown_shape, axes, volume.shown_shape, with_channels=role == _SIGMA)
    return replace(other, axes=axes[::-1] if other.fortran else axes)


@dataclass(frozen=True)
class Companions:
    """The arrays that say something of each voxel of a volume. Each may lack some of its axes."""

    mask: Volume | None = None
    roi: Volume | None = None
    sigma: Volume | None = None

    @classmethod
    def open(cls, volume: Volume, item: Item, named_axes: str | None) -> "Companions":
        def opened(location: Location | None, role: str) -> Volume | None:
            if location is None:
                return None
            is_array = location.slices or is_volume_file(location.path, asked=True)
            if is_array and (
                location.slices or role == _SIGMA or open_location(location, None).axes != "YXC"
            ):
                return open_beside(volume, location, role, named_axes)
            if role == _SIGMA:
                plane = known_values(read_pictures(location)[0]).mean(axis=2)
                companion_axes(role, plane.shape, "YX", lengths(volume, "YX"))
            else:
                plane = read_mask(location.path, lengths(volume, "YX"), role)
            return Volume("picture", plane.shape, plane.dtype, plane.__getitem__, "YX")

        return cls(opened(item.mask, "the mask"), opened(item.roi, _ROI), opened(item.sigma_map, _SIGMA))

    @property
    def present(self) -> dict[str, Volume]:
        return {name: volume for name, volume in vars(self).items() if volume}

    def each(self, change: Callable[[Volume, str], Volume]) -> "Companions":
        """These arrays after a `change`, which is given each with its name."""
        return Companions(**{name: change(volume, name) for name, volume in self.present.items()})

    def check_values(self, item: Item) -> None:
        """Refuse an empty region of interest, and a map that is none of a standard deviation."""
        if roi := self.roi:
            blocks = (roi.values(box) for box in slabs(roi.shape, roi.chunk))
            if not any(np.any(places_of_interest(block[..., None], None, block.shape)) for block in blocks):
                raise InputError(f"{_ROI} {item.roi} is zero everywhere, so there is nothing to denoise")
        for box in slabs(self.sigma.shape, self.sigma.chunk) if self.sigma else ():
            assert self.sigma
            check_sigma_map(self.sigma.values(box), f"{_SIGMA} {item.sigma_map}")


@dataclass(frozen=True)
class VolumePage:
    """The `Source` of one page of `volume`."""

    volume: Volume
    pages: Pages
    number: int
    companions: Companions = Companions()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pages.shape

    @property
    def masked(self) -> bool:
        return self.companions.mask is not None

    def values(self, region: Region) -> np.ndarray:
        return self._read(self.volume, region)

    def __getitem__(self, region: Region) -> Pixels:
        beside = self.companions
        mask, roi, sigma = (
            self._read(one, region) if one else None for one in (beside.mask, beside.roi, beside.sigma)
        )
        return Pixels.of(self.values(region), mask, roi, sigma, origin=tuple(part.start for part in region))

    def roi_of(self, region: Region) -> np.ndarray | None:
        roi, sigma = (
            self._read(one, region) if one else None for one in (self.companions.roi, self.companions.sigma)
        )
        return places_of_interest(roi, sigma, extent(region))

    def _read(self, volume: Volume, region: Region) -> np.ndarray:
        return self.pages.to_page(
            volume.values(self.pages.index(self.number, region, volume.axes)), volume.axes
        )
