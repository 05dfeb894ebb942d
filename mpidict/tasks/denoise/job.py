"""The whole denoising job: its pages, dealt out to teams of replicas."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mpidict.coding.dictionary import split_atoms
from mpidict.errors import InputError
from mpidict.network.layout import Footprint
from mpidict.network.network import Network
from mpidict.store.snapshot import Snapshot
from mpidict.tasks.denoise.blocks.scheduler import Deal
from mpidict.tasks.denoise.blocks.tiling import TileMapping, Tiling
from mpidict.tasks.denoise.frame_job import PageJob
from mpidict.tasks.denoise.inputs import GivenAtoms, Inputs
from mpidict.tasks.denoise.settings import DenoiseSettings
from mpidict.tasks.footprint import dense_footprint

if TYPE_CHECKING:
    from mpidict.store.reading import Archive

_LEARNING_PIXELS = 2**16  # on which coding takes as long as learning can
_LARGEST_DEFAULT_PATCH, LARGEST_CUBE = 10, 10


def footprint(settings: DenoiseSettings, atoms: GivenAtoms | None) -> Footprint:
    """Of the `atoms` given, or else of those that will be learned."""
    side = settings.patch_size or _LARGEST_DEFAULT_PATCH
    n_atoms, n_features = atoms.shape if atoms else (settings.atom_count, side**2)
    return dense_footprint(n_atoms, n_features, np.float32)


def is_released(archive: "Archive | None") -> bool:
    """Whether release 0.1 began this run. It then goes on by that release's method, so that its tiles fit together."""
    return archive is not None and archive.values.get("as_released", True)


def has_depth_by_voxels(archive: "Archive | None") -> bool:
    """Whether a volume's depth is the axis of its thickest slices. In runs that earlier releases began it is Z."""
    return archive is None or archive.values.get("depth_by_voxels", False)


class DenoiseJob:
    """Denoises the pages of `inputs`, and leaves their tiles in `store`."""

    def __init__(
        self, network: Network, settings: DenoiseSettings, inputs: Inputs, store: TileMapping
    ) -> None:
        self._shapes = shapes = [page.shape for page in inputs.pages]
        if inputs.atoms:
            for shape in shapes:
                inputs.atoms.patch_for(shape)
            settings = replace(settings, n_atoms=inputs.atoms.shape[0], train_patches=0)
        if any(len(shape) > 3 for shape in shapes) and (
            settings.preset or (settings.patch_size or 0) > LARGEST_CUBE
        ):
            raise InputError(
                "the paper's preset is for images, not volumes"
                if settings.preset
                else f"a volume's patch size must be from 4 to {LARGEST_CUBE} voxels; got {settings.patch_size}"
            )
        split_atoms(settings.atom_count, network.n_agents)
        self._network, self._store, self._as_released = network, store, False
        self._depth_by_voxels = True
        costs = [math.prod(shape) + min(math.prod(shape[:-1]), _LEARNING_PIXELS) for shape in shapes]
        self._pages = Deal(
            "page",
            network,
            costs,
            lambda page, team, stored: PageJob(
                team, settings, inputs, store, page, stored, self._as_released
            ),
            keep_last=True,
        )
        self._last_tile: np.ndarray | None = None

    @property
    def finished(self) -> bool:
        return self._pages.finished

    @property
    def progress(self) -> tuple[str, float]:
        pages, count = self._pages, len(self._shapes)
        activity = "learning atoms" if any(page.learning for page in pages.open.values()) else "denoising"
        if count > 1:
            activity += f", image {min(len(pages.done) + 1, count)} of {count}"
        return activity, pages.progress

    def step(self) -> None:
        self._pages.step()

    def snapshot(self) -> Snapshot:
        records = self._pages.records
        pages: list[Any] = [records.get(page) for page in range(max(records) + 1)]
        snapshot = self._pages.snapshot() | Snapshot(
            {
                "kind": "denoise",
                "pages": pages,
                "finished": self.finished,
                "as_released": self._as_released,
                "depth_by_voxels": self._depth_by_voxels,
            }
        )
        if not self.finished:
            return snapshot

        def fetch() -> None:
            count = len(Tiling(self._shapes[-1], pages[-1]["tile_side"]))
            self._last_tile = self._store[f"{len(pages) - 1}-{count - 1}"]

        self._network.world.on_root(fetch if self._last_tile is None else lambda: None)
        return snapshot | Snapshot({}, {} if self._last_tile is None else {"last_tile": self._last_tile})

    def restore(self, archive: "Archive") -> None:
        values, latest = archive.values, len(archive.values["pages"]) - 1
        self._as_released, self._depth_by_voxels = is_released(archive), has_depth_by_voxels(archive)
        self._pages.records = {page: record for page, record in enumerate(values["pages"]) if record}
        # A file without these lists did its pages in order.
        self._pages.restore(
            archive, values.get("pages_done", [[0, latest]]), values.get("open_pages", [latest])
        )
        if self.finished and self._network.world.is_root:
            self._last_tile = archive.read("last_tile")
