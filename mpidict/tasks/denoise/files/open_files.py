"""The files of a denoise run while it works: their pages to read, and their outputs to write."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mpidict.compat import denoise_runs as released
from mpidict.errors import InputError
from mpidict.formats.arrays import SUFFIXES, Volume, is_volume_file, suffix_of
from mpidict.formats.arrays.pictures import TooLargeError, with_alpha_as_data
from mpidict.network.ranks import Ranks
from mpidict.store.reading import Archive
from mpidict.store.rundir import RunDirectory
from mpidict.store.tiles import TileStore
from mpidict.tasks.denoise.blocks.frames import axes_of_noise, checked_voxel
from mpidict.tasks.denoise.blocks.pixels import Pixels, Source
from mpidict.tasks.denoise.blocks.tiling import Tiling
from mpidict.tasks.denoise.files.disk import check_room
from mpidict.tasks.denoise.files.listing import DenoiseFiles, Listing, Location
from mpidict.tasks.denoise.inputs import GivenAtoms, PageFacts, check_noise_fits
from mpidict.tasks.denoise.job import LARGEST_CUBE, has_depth_by_voxels, is_released
from mpidict.tasks.denoise.picture_file import PictureFile, known_values, read_pictures
from mpidict.tasks.denoise.preview import Preview
from mpidict.tasks.denoise.settings import DenoiseSettings
from mpidict.tasks.denoise.volume_file import VolumeFile
from mpidict.tasks.denoise.volume_page import VolumePage, open_location, pages_of, with_axes

_PICTURES_TOO = (".npy", ".tif", ".tiff")


class OpenFiles:
    """The pages of all the files, numbered in order, and the `TileMapping` for their tiles. Making one is collective.

    Ranks share out the files to check them. Volumes are then open on every rank, and one file of pictures at a time.
    """

    def __init__(
        self,
        listing: Listing,
        files: DenoiseFiles,
        settings: DenoiseSettings,
        directory: RunDirectory,
        stored: Archive | None,
        world: Ranks,
    ) -> None:
        self._listing, self._files, self._seed, self._world = listing, files, settings.seed, world
        self._store, self._scratch = TileStore(directory.spool), directory.scratch
        self.sigma_store = TileStore(directory.spool, prefix="sigma-")
        self.atoms = _stored_atoms(Archive(files.dictionary, world)) if files.dictionary else None
        self._released, self._depth_by_voxels = is_released(stored), has_depth_by_voxels(stored)
        # These serve only flat pages, so a TIFF stack that is not asked to be a volume stays pages with them.
        self._flat = bool(
            self._released
            or settings.preset
            or (settings.patch_size or 0) > LARGEST_CUBE
            or (self.atoms and len(self.atoms.patch or ()) != 3)
            or not world.on_root(lambda: all(is_volume_file(one.path, False) for one in listing.training))
        )
        self._held: dict[int, PictureFile] = {}
        self._training: list[Source] | None = None
        items = listing.items
        own = world.raise_collectively(
            lambda: [self._check(n) for n in range(world.rank, len(items), world.size)]
        )
        checked = sorted((one for theirs in world.allgather(own) for one in theirs), key=lambda one: one[0])
        self.facts = [page for _, _, pages in checked for page in pages]
        self._firsts = np.cumsum([0] + [len(pages) for _, _, pages in checked]).tolist()
        self._volumes = world.raise_collectively(
            lambda: {
                n: VolumeFile(items[n], files, self._depth_by_voxels)
                for n, is_volume, _ in checked
                if is_volume
            }
        )
        if self._volumes:
            world.on_root(lambda: self._check_room(directory))
        for number, volume in self._volumes.items():
            volume.stage(self._scratch / str(number), world, self._seed + self._firsts[number])

    def _check(self, number: int) -> tuple[int, bool, list[PageFacts]]:
        """Whether an item is a volume, and its pages."""
        item, files = self._listing.items[number], self._files
        source, written_as = item.source, suffix_of(item.output.path).lower()
        array = source and (source.slices or is_volume_file(source.path, asked=True))
        file: PictureFile | VolumeFile = PictureFile(item, files)
        try:
            if source and array and not self._as_pictures(source, written_as, file):  # type: ignore[arg-type]
                file = VolumeFile(item, files, self._depth_by_voxels)
            elif not file.fits_axes():  # type: ignore[union-attr]
                raise InputError(
                    f"{source or 'the demo'} is a picture, so its axes are YXC, or YX if it is grey"
                )
            pages = file.check(advise=not self._released)
        except TooLargeError:
            if not array or isinstance(file, VolumeFile):
                raise
            file = VolumeFile(item, files, self._depth_by_voxels)
            pages = file.check(advise=True)
        if isinstance(file, PictureFile) and not files.add_noise:
            self._held = {number: file}
        return number, isinstance(file, VolumeFile), pages

    def _as_pictures(self, source: Location, written_as: str, file: PictureFile) -> bool:
        """Whether a `.npy` or TIFF file is read as pictures, which keeps more of an ordinary image's tags."""
        axes, picture_output = self._files.axes, written_as not in SUFFIXES or written_as in _PICTURES_TOO
        if source.slices or source.name or not picture_output or axes not in (None, "YX", "YXC"):
            return False
        if is_volume_file(source.path, asked=False):
            with source.path.open("rb") as stream:
                tiff = stream.read(2) in (b"II", b"MM")
            return tiff and (self._flat or written_as not in SUFFIXES)
        try:
            return axes is None or file.fits_axes()
        except InputError:
            return False

    def _check_room(self, directory: RunDirectory) -> None:
        spooled = sum(path.stat().st_size for path in directory.spool.glob("*.h5"))
        staged, tiles, outputs = zip(*(volume.needs() for volume in self._volumes.values()), strict=True)
        needs = [(directory.path, sum(staged)), (directory.path, sum(tiles) - spooled)]
        folders = [self._listing.items[number].output.files[0].parent for number in self._volumes]
        check_room(needs + list(zip(folders, outputs, strict=True)))

    def _pictures(self, number: int) -> PictureFile:
        if number not in self._held:
            seed = self._seed + self._firsts[number]
            self._held = {number: PictureFile(self._listing.items[number], self._files, seed)}
        return self._held[number]

    def _place(self, page: int) -> tuple[int, int]:
        number = int(np.searchsorted(self._firsts, page, "right")) - 1
        return number, page - self._firsts[number]

    def load(self, page: int) -> Source:
        number, index = self._place(page)
        return (self._volumes.get(number) or self._pictures(number)).load(index)

    def training(self) -> list[Source]:
        if self._training is None:
            self._training = [
                page for location in self._listing.training for page in self._read_training(location)
            ]
        return self._training

    def _read_training(self, location: Location) -> list[Source]:
        axes = self._files.axes if any(len(page.shape) > 3 for page in self.facts) else None
        if not (location.slices or is_volume_file(location.path, asked=bool(axes))) or (
            self._released and not axes
        ):
            return [Pixels(known_values(page)) for page in read_pictures(location)]
        volume = with_axes(open_location(location, axes), axes, location)
        return self._pages_in(volume)

    def _pages_in(self, volume: Volume) -> list[Source]:
        pages = pages_of(volume, self._depth_by_voxels)
        return [VolumePage(volume, pages, number) for number in range(pages.count)]

    @cached_property
    def pure_noise(self) -> list[Source]:
        """The pages of --noise-from. The options that describe the image's axes and voxels describe these too."""
        found: list[Source] = []
        for location in self._listing.pure_noise:
            if not (location.slices or is_volume_file(location.path, asked=bool(self._volumes))):
                pictures = read_pictures(location)
                found += [
                    Pixels(known_values(with_alpha_as_data(one) if self._files.axes else one))
                    for one in pictures
                ]
                continue
            volume, axes = open_location(location, self._files.axes), self._files.axes
            volume = with_axes(volume, axes and axes_of_noise(axes, len(volume.shape)), location)
            voxel = checked_voxel(self._files.voxel_size) if self._files.voxel_size else volume.voxel
            found += self._pages_in(replace(volume, voxel=voxel))
        return found

    def check_pure_noise(self) -> None:
        for page in self.pure_noise:
            space = page.pages.space if isinstance(page, VolumePage) else "YX"
            for facts in set(self.facts):
                check_noise_fits(PageFacts(str(self._files.noise_from), page.shape, space=space), facts)

    def __setitem__(self, name: str, values: np.ndarray) -> None:
        page, tile = map(int, name.split("-"))
        number, index = self._place(page)
        self._store[name] = (
            self._volumes[number].to_store(index, tile, values) if number in self._volumes else values
        )

    def __getitem__(self, name: str) -> np.ndarray:
        return self._store[name]

    def write(self, result: Archive) -> tuple[dict[int, dict[str, Any]], Preview | None]:
        """Collective. Returns the records of this rank's pages by number, and any preview of the last page."""
        world, stored, items = self._world, result.values["pages"], self._listing.items
        records: dict[int, dict[str, Any]] = {}
        previews: list[Preview] = []

        def tiling(page: int) -> Tiling:
            return Tiling(stored[page]["shape"], stored[page].get("tile_side", released.TILE))

        def tile(first: int, page: int, index: int) -> np.ndarray:
            """The job's very last tile is in its result, and need not be in the store."""
            last = first + page == len(stored) - 1 and index == len(tiling(first + page)) - 1
            return result.read("last_tile") if last else self[f"{first + page}-{index}"]

        def sigma_tile(first: int, page: int, index: int) -> np.ndarray:
            return self.sigma_store[f"{first + page}-{index}"]

        def whole(read: Callable[[int, int, int], np.ndarray], first: int, page: int) -> np.ndarray:
            return (own := tiling(first + page)).assemble(partial(read, first, page), own.whole)

        def note(number: int, written: tuple[list[dict[str, Any]], Preview | None]) -> None:
            first, name = self._firsts[number], str(items[number].source or "demo")
            for index, scores in enumerate(written[0]):
                records[first + index] = {"file": name, "page": index + 1} | stored[first + index] | scores
            previews.extend(filter(None, written[1:]))

        def write_pictures() -> None:
            for number in range(world.rank, len(items), world.size):
                if number not in self._volumes:
                    pictures, first = self._pictures(number), self._firsts[number]
                    note(number, pictures.write(partial(whole, tile, first), shown=number == len(items) - 1))
                    pictures.write_sigma(partial(whole, sigma_tile, first))

        world.raise_collectively(write_pictures)
        for number, volume in self._volumes.items():
            first, shown = self._firsts[number], number == len(items) - 1 and world.rank == world.size - 1
            written = volume.write(tiling(first), partial(tile, first), self._scratch, world, shown)
            note(number, (written[0] * world.is_root, written[1]))
            volume.write_sigma(tiling(first), partial(sigma_tile, first), self._scratch, world)
        return records, next(iter(previews), None)


def _stored_atoms(archive: Archive) -> GivenAtoms:
    if len(archive.shapes.get("dictionary", ())) != 2:
        raise InputError(f"{archive.path} holds no dictionary of patches")
    last = archive.values["pages"][-1] if archive.values["kind"] == "denoise" else None
    patch = last and tuple(last.get("patch_shape", [last["patch_size"]] * 2))
    return GivenAtoms(archive.shapes["dictionary"], partial(archive.read, "dictionary"), patch)
