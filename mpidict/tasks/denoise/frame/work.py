"""Denoising one frame: model its noise, learn a dictionary, and then sweep the frame tile by tile."""

import math
import warnings
from dataclasses import asdict, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from mpidict.network.network import Network
from mpidict.store.snapshot import Snapshot
from mpidict.tasks.denoise.blocks.homes import Homes
from mpidict.tasks.denoise.blocks.pixels import Pixels
from mpidict.tasks.denoise.blocks.scheduler import Scheduler, count_teams
from mpidict.tasks.denoise.blocks.tiling import TileMapping, Tiling, extent, within
from mpidict.tasks.denoise.filters.groups import load_kernels
from mpidict.tasks.denoise.filters.schedule import Schedule, default_schedule, paper_schedule
from mpidict.tasks.denoise.filters.sweep import TileSweep
from mpidict.tasks.denoise.frame.learning import FrameLearning
from mpidict.tasks.denoise.frame.preparation import Findings, Preparation, prepare_frame
from mpidict.tasks.denoise.heights.stage import with_heights
from mpidict.tasks.denoise.noise.normalized import NormalizedImage
from mpidict.tasks.denoise.opening.inputs import Inputs
from mpidict.tasks.denoise.settings import DenoiseSettings

if TYPE_CHECKING:
    from mpidict.store.reading import Archive

# With fewer tiles than this for each team, unlike tiles would leave teams idle, so cells are shared out instead.
_TILES_EACH = 4
# A team of so many ranks may have a single tile, since a larger one would lose more to adding up its sums.
_LARGE_TEAM = 8


class FrameJob:
    """The work on frame `number`, by the team whose `network` this is, from the start or from what was `stored`.

    A frame in memory is held by the team's root alone.
    """

    def __init__(
        self,
        network: Network,
        settings: DenoiseSettings,
        inputs: Inputs,
        store: TileMapping,
        number: int,
        stored: "Archive | None",
    ) -> None:
        self._network, self._settings, self._inputs, self._store = network, settings, inputs, store
        self._number, self._facts = number, inputs.frames[number]
        self._preparation: Preparation | None = None
        values = stored.values if stored else {}

        def prepare() -> Findings:
            self._preparation = prepare_frame(inputs, number, settings, values)
            return self._preparation.findings

        self._is_home = Homes(network, -(-settings.atom_count // network.n_agents)).ranks is not None
        if self._is_home and not network.world.is_root:
            load_kernels()
        findings = network.world.on_root(prepare)
        self._sensor, self.noise = findings.sensor, findings.noise
        for warning in findings.warnings:
            warnings.warn(warning, stacklevel=1)
        self._atoms = inputs.atoms if inputs.atoms and inputs.atoms.suits(self._facts.geometry) else None
        if inputs.atoms and not self._atoms:
            warnings.warn(
                f"the dictionary was learned on a series of another kind than {self._facts.name}, so cosines are used "
                "instead; for atoms that serve any frame, learn them with --time separate",
                stacklevel=1,
            )
        self._schedule = schedule = self._choose_schedule(findings.masked)
        self._halo = (*schedule.halo[:-2], *(margin * self._sensor.period for margin in schedule.halo[-2:]))
        images: list[NormalizedImage] = self._preparation.images if self._preparation else []
        self._learning = FrameLearning(network, settings, schedule, self._atoms, images)
        self._tiling = Tiling(self._facts.shape, self._facts.tile_size)
        areas = [math.prod(extent(self._tiling[index])) for index in range(len(self._tiling))]
        # Around holes and outside a region of interest, tiles differ too much in cost for a team to have only one.
        large_team = math.inf if findings.masked or findings.has_roi else _LARGE_TEAM
        teams = count_teams(areas, network.replica_offsets, _TILES_EACH, large_team)
        self._tiles = Scheduler("tile", network, areas, self._begin_tile, teams)
        self._crops = self._scatter_pixels() if findings.in_memory else {}
        if stored:
            self._learning.restore(stored)
            self._tiles.restore(stored, values["tiles_done"], values["open_tiles"])
        self.finished = self._tiles.finished

    def _choose_schedule(self, masked: bool) -> Schedule:
        settings, facts, noise, atoms = self._settings, self._facts, self.noise, self._atoms
        shape = self._sensor.folded_shape(facts.shape)
        pixels, patch = math.prod(shape[:-1]), atoms.patch_for(shape) if atoms else None
        settings = replace(settings, patch_size=patch[-1]) if patch and not facts.geometry.scene else settings
        if settings.preset:
            return paper_schedule(settings, pixels, noise.unit, self._network.n_agents == settings.atom_count)
        geometry = replace(facts.geometry, lengths=shape[:-1])
        schedule = default_schedule(settings, geometry, noise, masked, patch)
        return with_heights(schedule, geometry, noise, settings.quality)

    @property
    def record(self) -> dict[str, Any]:
        return {
            "shape": self._facts.shape,
            "sigma": self.noise.sigma,
            "noise": self.noise.describe(),
            "patch_size": self._schedule.size[-1],
            "patch_shape": self._schedule.size,
            **self._facts.tile_size.as_json(),
            **({"scene": scene} if (scene := self._facts.geometry.scene) else {}),
            **({"channel": part.channel + 1} if (part := self._facts.part) else {}),
        }

    @property
    def learning(self) -> bool:
        return not self._learning.finished

    @property
    def progress(self) -> float:
        training = self._schedule.training
        coding = 2 * math.prod(self._facts.shape) if self._schedule.passes else 1
        done = self._learning.steps * training.batch_size + self._tiles.progress * coding
        return done / (training.batches * training.batch_size + coding)

    def step(self) -> None:
        if self.learning:
            self._learning.step(self._get_ready)
        else:
            self._tiles.step()
            self.finished = self._tiles.finished

    def _get_ready(self) -> None:
        """Load the code that comes later, on a rank that has nothing else to do."""
        if self._is_home:
            load_kernels()
        self._inputs.load_report()

    def _scatter_pixels(self) -> dict[int, Pixels]:
        """The first rank of each team gets that team's tiles, with their halos."""
        world, scheduler = self._network.world, self._tiles

        def crops(rank: int) -> dict[int, Pixels]:
            if rank not in scheduler.first_ranks or self._preparation is None:
                return {}
            own = np.flatnonzero(scheduler.owners == scheduler.first_ranks.index(rank)).tolist()
            return {
                index: self._preparation.source[self._tiling.with_halo(index, self._halo)] for index in own
            }

        return world.scatter(crops) if scheduler.n_teams > 1 else crops(world.rank)

    def _begin_tile(self, index: int, team: Network, stored: "Archive | None") -> TileSweep:
        region, sensor = self._tiling.with_halo(index, self._halo), self._sensor

        @cache
        def read() -> Pixels:
            pixels = self._crops[index] if self._crops else self._inputs.load(self._number)[region]
            return pixels if pixels.guess is not None else sensor.marked(pixels)

        def load() -> NormalizedImage:
            return NormalizedImage(
                sensor.folded(read()), self.noise, is_shot=bool(self._facts.geometry.scene)
            )

        def keep(image: NormalizedImage, estimate: np.ndarray | None) -> None:
            part, numbers = within(self._tiling.kept(index), region), (self._number, index)
            pixels, folded_part = read()[part], sensor.folded_region(part, read().origin)
            restored = image.restore(estimate)
            if (sigma_store := self._inputs.sigma_store) is not None:
                sigmas = sensor.unfolded(image.sigmas(restored)[folded_part], pixels)
                sigmas = sigmas[..., :: 1 + self._facts.is_complex]
                sigma_store[numbers] = sigmas if pixels.roi is None else sigmas * pixels.roi[..., None]
            self._store[numbers] = pixels.merged(
                sensor.off_nodata(sensor.unfolded(restored[folded_part], pixels), self._facts.integers)
            )

        return TileSweep(team, self._learning.dictionary, self._schedule, load, keep, stored)

    def folded(self, pixels: Pixels) -> Pixels:
        """Some `pixels` of the frame as the filters get them, with a guess at any that are not known."""
        return self._sensor.folded(
            pixels if pixels.guess is not None else self._sensor.marked(pixels)
        ).interpolated()

    def denoised(self, folded: Pixels) -> tuple[np.ndarray, np.ndarray]:
        """On a single rank that has learned its atoms: some `folded` pixels denoised as a tile, and their sigmas."""
        image, results = NormalizedImage(folded, self.noise, is_shot=bool(self._facts.geometry.scene)), []
        sweep = TileSweep(
            self._network,
            self._learning.dictionary,
            self._schedule,
            lambda: image,
            lambda _, estimate: results.append(image.restore(estimate)),
            None,
        )
        while not sweep.finished:
            sweep.step()
        return results[0], image.sigmas(results[0])

    def snapshot(self) -> Snapshot:
        values = {
            "alpha": self._schedule.training.alpha * self.noise.unit,
            "ridge": self._schedule.ridge,
            "sensor": asdict(self._sensor),
            "noise": self.noise.as_json(),
        }
        return self._learning.snapshot() | Snapshot(values) | self._tiles.snapshot()
