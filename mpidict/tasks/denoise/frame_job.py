"""Denoising one page: model its noise, learn a dictionary, and then sweep the page tile by tile."""

import math
import warnings
from dataclasses import asdict, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from mpidict.coding.coder import Coder
from mpidict.coding.dictionary import Dictionary, split_atoms
from mpidict.coding.problem import Batch
from mpidict.compat import denoise_runs as released
from mpidict.learning.split import SplitLearner
from mpidict.model.constraints import AtomConstraint, lengths
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet
from mpidict.network.network import Network
from mpidict.store.snapshot import Snapshot
from mpidict.tasks.denoise.blocks.homes import Homes
from mpidict.tasks.denoise.blocks.pixels import Pixels
from mpidict.tasks.denoise.blocks.scheduler import Deal
from mpidict.tasks.denoise.blocks.tiling import TileMapping, Tiling, extent, tile_side, within
from mpidict.tasks.denoise.filters.schedule import Pass, Pipeline, default_pipeline, paper_pipeline
from mpidict.tasks.denoise.filters.sweep import TileSweep
from mpidict.tasks.denoise.filters.training import PROBE, PatchSampler, cosine_atoms
from mpidict.tasks.denoise.inputs import Inputs
from mpidict.tasks.denoise.noise.normalized import NormalizedImage
from mpidict.tasks.denoise.preparation import Findings, Preparation, prepare_page
from mpidict.tasks.denoise.settings import DenoiseSettings
from mpidict.tasks.state import restore_learner, save_learner

if TYPE_CHECKING:
    from mpidict.store.reading import Archive

# Learning is measured so many times after its start, on a batch that it does not learn from.
_PROBES = 6
# With fewer tiles than this for each team, unlike tiles would leave teams idle, so cells are shared out instead.
_TILES_EACH = 4


class PageJob:
    """The work on page `number`, by the team whose `network` this is, from the start or from what was `stored`.

    A page in memory is held by the team's root alone. With `as_released` it is denoised as release 0.1 did.
    """

    def __init__(
        self,
        network: Network,
        settings: DenoiseSettings,
        inputs: Inputs,
        store: TileMapping,
        number: int,
        stored: "Archive | None",
        as_released: bool,
    ) -> None:
        self._network, self._settings, self._inputs, self._store = network, settings, inputs, store
        self._number, self._facts, self._as_released = number, inputs.pages[number], as_released
        self._preparation: Preparation | None = None
        values = stored.values if stored else {}

        def prepare() -> Findings:
            self._preparation = prepare_page(inputs, number, settings, values, as_released)
            return self._preparation.findings

        findings = network.world.on_root(prepare)
        self._sensor, self._noise = findings.sensor, findings.noise
        for warning in findings.warnings:
            warnings.warn(warning, stacklevel=1)
        self._pipeline = pipeline = self._choose_pipeline(findings.masked, values.get("passes"))
        self._halo = (*pipeline.halo[:-2], *(margin * self._sensor.period for margin in pipeline.halo[-2:]))
        self._learner = self._new_learner()
        homes = Homes(network, self._learner.dictionary.width)
        images: list[NormalizedImage] = self._preparation.images if self._preparation else []
        self._sampler = PatchSampler(network, homes, images, pipeline.size, pipeline.training, settings.seed)
        self._side = released.TILE if as_released else values.get("tile_side", tile_side(self._facts.shape))
        self._tiling = Tiling(self._facts.shape, self._side)
        areas = [math.prod(extent(self._tiling[index])) for index in range(len(self._tiling))]
        self._tiles = Deal("tile", network, areas, self._begin_tile, parts_each=_TILES_EACH)
        self._crops = self._deal_pixels() if findings.in_memory else {}
        self._probe: Batch | None = None
        self._objective: list[tuple[int, float]] = values.get("objective", [])
        self._solver, self._errors = values.get("solver", "admm" if stored else ""), values.get("errors", [])
        if stored:
            restore_learner(self._learner, stored)
            # A file without these lists did its tiles in order.
            done = values.get("tiles_done", [[0, values["tile"]]])
            self._tiles.restore(
                stored, done, values.get("open_tiles", [values["tile"]] * ("sweep" in values))
            )
        self.finished = self._tiles.finished

    def _choose_pipeline(self, masked: bool, stored: list[dict[str, Any]] | None) -> Pipeline:
        settings, facts, noise, atoms = self._settings, self._facts, self._noise, self._inputs.atoms
        shape = self._sensor.folded_shape(facts.shape)
        pixels, patch = math.prod(shape[:-1]), atoms.patch_for(shape) if atoms else None
        settings = replace(settings, patch_size=patch[-1]) if patch else settings
        if settings.preset:
            return paper_pipeline(settings, pixels, noise.unit, self._network.n_agents == settings.atom_count)
        if self._as_released:
            return released.released_pipeline(settings, pixels, noise, masked)
        pipeline = default_pipeline(settings, shape, noise, masked, facts.elongation, patch)
        if stored is None:
            return pipeline
        passes = (
            replace(Pass(**one), size=tuple(one["size"]), stride=tuple(one["stride"])) for one in stored
        )
        return replace(pipeline, passes=tuple(passes))

    def _new_learner(self) -> SplitLearner:
        network, settings, pipeline, given = self._network, self._settings, self._pipeline, self._inputs.atoms
        offsets, training = split_atoms(settings.atom_count, network.n_agents), pipeline.training
        dictionary = Dictionary(network, offsets, math.prod(pipeline.size), np.float32)
        coder = Coder(
            network, dictionary, Loss(), ElasticNet(training.alpha, pipeline.ridge), training.solver
        )
        learner = SplitLearner(coder, AtomConstraint(), training.rule, settings.seed)
        if given:
            atoms = given.read(dictionary.rows).astype(float)
            dictionary.atoms = atoms / np.where(lengths(atoms) > 0, lengths(atoms), 1)
        elif settings.preset:
            learner.start_at_random()
        else:
            dictionary.atoms = cosine_atoms(pipeline.size, dictionary.n_atoms, dictionary.rows)
        learner.atoms_changed()
        return learner

    @property
    def record(self) -> dict[str, Any]:
        return {
            "shape": self._facts.shape,
            "sigma": self._noise.sigma,
            "noise": self._noise.describe(),
            "patch_size": self._pipeline.size[-1],
            "patch_shape": self._pipeline.size,
            "tile_side": self._side,
        }

    @property
    def learning(self) -> bool:
        return self._learner.steps < self._pipeline.training.batches

    @property
    def progress(self) -> float:
        training = self._pipeline.training
        coding = 2 * math.prod(self._facts.shape) if self._pipeline.passes else 1
        done = self._learner.steps * training.batch_size + self._tiles.progress * coding
        return done / (training.batches * training.batch_size + coding)

    def step(self) -> None:
        if self.learning:
            self._learn()
        else:
            self._tiles.step()
            self.finished = self._tiles.finished

    def _learn(self) -> None:
        learner, batches = self._learner, self._pipeline.training.batches
        if not learner.steps:
            self._measure()
        batch, positions = self._sampler.batch(learner.steps)
        learner.step(batch, positions=positions)
        if learner.steps == batches or not learner.steps % max(8, math.ceil(batches / _PROBES)):
            self._measure()

    def _measure(self) -> None:
        """As accurately as the image will be coded; learning itself codes too loosely to give the objective."""
        learner = self._learner
        coder = Coder(self._network, learner.dictionary, Loss(), learner.coder.penalty, self._pipeline.solver)
        self._probe = batch = self._sampler.probe() if self._probe is None else self._probe
        coding = coder.code(batch)
        self._solver, self._errors = coding.solver, list(coding.errors)
        total = self._network.world.sum(coder.costs(batch, coding).sum(dtype=float))
        self._objective.append((learner.steps * self._pipeline.training.batch_size, float(total) / PROBE))

    def _deal_pixels(self) -> dict[int, Pixels]:
        """The first rank of each team gets that team's tiles, with their halos."""
        world, deal = self._network.world, self._tiles

        def crops(rank: int) -> dict[int, Pixels]:
            team, position = divmod(rank, world.size // deal.n_teams)
            if position or self._preparation is None:
                return {}
            own = np.flatnonzero(deal.owners == team).tolist()
            return {
                index: self._preparation.source[self._tiling.with_halo(index, self._halo)] for index in own
            }

        return world.scatter(crops) if deal.n_teams > 1 else crops(world.rank)

    def _begin_tile(self, index: int, team: Network, stored: "Archive | None") -> TileSweep:
        region, sensor = self._tiling.with_halo(index, self._halo), self._sensor

        @cache
        def read() -> Pixels:
            pixels = self._crops[index] if self._crops else self._inputs.load(self._number)[region]
            return pixels if pixels.guess is not None else sensor.marked(pixels)

        def load() -> NormalizedImage:
            return NormalizedImage(sensor.folded(read()), self._noise)

        def keep(image: NormalizedImage, estimate: np.ndarray | None) -> None:
            part, name = within(self._tiling[index], region), f"{self._number}-{index}"
            pixels, folded_part = read()[part], sensor.folded_region(part, read().origin)
            restored = image.restore(estimate, folded_part)
            if (sigma_store := self._inputs.sigma_store) is not None:
                sigmas = sensor.unfolded(image.sigmas(restored, folded_part), pixels)
                sigma_store[name] = sigmas if pixels.roi is None else sigmas * pixels.roi[..., None]
            self._store[name] = pixels.merged(
                sensor.off_nodata(sensor.unfolded(restored, pixels), self._facts.integers)
            )

        return TileSweep(team, self._learner.dictionary, self._pipeline, load, keep, stored)

    def snapshot(self) -> Snapshot:
        tiles = self._tiles.snapshot()
        values = {
            "tile": max(tiles.values["open_tiles"], default=len(self._tiles.done)),
            "tile_side": self._side,
            "objective": self._objective,
            "solver": self._solver,
            "errors": self._errors,
            "alpha": self._pipeline.training.alpha * self._noise.unit,
            "ridge": self._pipeline.ridge,
            "sensor": asdict(self._sensor),
            "noise": self._noise.as_json(),
            "passes": list(map(asdict, self._pipeline.passes)),
        }
        return save_learner(self._learner) | Snapshot(values) | tiles
