"""The filters that code samples on the atoms.

A cell's home agent makes samples of its patches, and gets the estimate x − ν from its own dual. Each agent sets
its thresholds from its own codes, so atoms and codes stay where they are.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from mpidict.coding.coder import Coder
from mpidict.coding.dictionary import Dictionary
from mpidict.coding.local.solver import needs_kernels
from mpidict.coding.problem import Batch, Coding
from mpidict.model.constraints import lengths
from mpidict.model.losses import Loss
from mpidict.model.penalties import ElasticNet
from mpidict.tasks.denoise.filters.filter import Cell, Filter, Sums, Team, Tile, search_window
from mpidict.tasks.denoise.filters.groups import GroupFilter, Groups

# An atom's threshold is halved where the guide's code has this size.
_KNEE = 0.35
# The tolerance of `relay` is loosened by this factor, which halves the laps for the same PSNR on Train400.
_SLACK = 2.0
# The guide's codes only set thresholds, so their tolerance is loosened further.
_GUIDE_SLACK = 6.0
# A component is not coded if that of the guide is shorter than this.
_LEAST_GUIDE_LENGTH = 1.2


class Samples(Protocol):
    """The `samples` of a cell as rows, and a row of `guides` for each or else for none."""

    @property
    def samples(self) -> np.ndarray: ...

    @property
    def guides(self) -> np.ndarray: ...

    def aggregate(self, duals: np.ndarray) -> Sums:
        """Put the samples back, less their noise, which the `duals` are."""


class Coders(NamedTuple):
    team: Team
    main: Coder[Dictionary]
    guide: Coder[Dictionary] | None


@dataclass(frozen=True, kw_only=True)
class SparseFilter(Filter):
    """Reweighted ℓ1: a first coding at `guide_alpha` shows which atoms matter, and their thresholds are lowered.

    With None there is one plain coding.
    """

    guide_alpha: float | None = 2.6

    @abstractmethod
    def samples(self, cell: Cell, tile: Tile, length: int) -> Samples:
        """Those of a `cell`, for atoms of that `length`."""

    @abstractmethod
    def samples_a_cell(self, tile: Tile, length: int) -> int:
        """About how many samples a cell has in each channel."""

    def dictionary(self, team: Team) -> Dictionary:
        """The middles of the atoms serve for smaller patches, with no more learning."""
        if self.size == team.atom:
            return team.dictionary
        middle = (slice((a - b) // 2, (a + b) // 2) for a, b in zip(team.atom, self.size, strict=True))
        atoms = team.dictionary.atoms.reshape(-1, *team.atom)[:, *middle].reshape(-1, math.prod(self.size))
        atoms = atoms - atoms.mean(axis=1, keepdims=True)
        cropped = Dictionary(team.network, team.dictionary.offsets, math.prod(self.size), np.float32)
        cropped.atoms = atoms / np.maximum(lengths(atoms), 1e-3)
        return cropped

    def prepare(self, team: Team) -> Coders:
        dictionary = self.dictionary(team)

        def coder(alpha: float, slack: float) -> Coder[Dictionary]:
            penalty = ElasticNet(alpha, team.ridge)
            return Coder(team.network, dictionary, Loss(), penalty, team.solver, relay_slack=slack)

        main = coder(team.alpha, _SLACK)
        return Coders(team, main, None if self.guide_alpha is None else coder(self.guide_alpha, _GUIDE_SLACK))

    def cells_at_once(self, coder: Coder[Dictionary], tile: Tile) -> int:
        """How many cells a replica takes in a step."""
        samples = tile.shape[0] * self.samples_a_cell(tile, coder.dictionary.blocks.shape[-1])
        return max(1, coder.batch_size() // samples)

    def apply(self, coders: Coders, tile: Tile, cells: list[Cell], first: int) -> int:
        team = coders.team
        share = team.homes.for_agents(range(first, len(cells)), self.cells_at_once(coders.main, tile))
        mine, homes = self._needed(share, cells, tile)
        if coders.main.takes_rounds:
            tile.add(self._filter_together(coders, tile, mine, homes))
        else:
            # Each cell then goes through on its own, and so stays in its core's cache.
            workers = team.network.workers
            tile.add(
                workers.each(lambda cell: self._filter_together(coders, tile, [cell], homes[:1])[0], mine)
            )
        return share.stop

    def _filter_together(
        self, coders: Coders, tile: Tile, cells: list[Cell], homes: np.ndarray
    ) -> list[Sums]:
        """Code the `cells`, which are in the order of their `homes`, as one batch."""
        network, length = coders.team.network, coders.main.dictionary.blocks.shape[-1]
        work = network.workers.each(lambda cell: self.samples(cell, tile, length), cells)
        nothing, sizes = np.empty((0, length), np.float32), [len(part.samples) for part in work]
        counts = network.ranks.sum(np.bincount(homes, sizes, network.n_agents).astype(np.int64))
        batch = Batch.scattered(np.concatenate([nothing, *(part.samples for part in work)]), counts)
        guides = np.concatenate([nothing, *(part.guides for part in work)])
        duals = self._code(coders, batch, guides).at_homes(batch, network)
        pieces = zip(work, np.split(duals, np.cumsum(sizes, dtype=int)), strict=False)
        return network.workers.each(lambda piece: piece[0].aggregate(piece[1]), list(pieces))

    def _code(self, coders: Coders, batch: Batch, guides: np.ndarray) -> Coding:
        """The samples are their own guides, so the second coding starts from the first."""
        if not coders.guide:
            return coders.main.code(batch)
        hint = coders.guide.code(batch)
        weights = _weights(coders.team, hint.codes, out=np.empty_like(hint.codes))
        return coders.main.code(replace(batch, weights=weights), hint)


@dataclass(frozen=True, kw_only=True)
class PatchCoding(SparseFilter):
    """Codes each patch alone. It needs no earlier estimate."""

    cell_sides: ClassVar[dict[int, int]] = {2: 32, 3: 10, 4: 6}

    @property
    def cost(self) -> float:
        return 1 / math.prod(self.stride)

    def samples_a_cell(self, tile: Tile, length: int) -> int:
        return 1024

    def samples(self, cell: Cell, tile: Tile, length: int) -> Samples:
        region = self.window(cell)
        groups = Groups.find(tile.noisy[0][region], region, cell, self.size, members=1)
        components, means = groups.haar_transform(tile.noisy)
        samples = components.reshape(-1, length)
        samples /= self.level
        energies, coded = np.zeros(len(samples), np.float32), np.ones(len(samples), bool)
        return _PatchSamples(self, groups, components, means, energies, coded, samples, guides=samples[:0])


@dataclass(frozen=True, kw_only=True)
class HoleFilling(PatchCoding):
    """Codes only the cells that have missing pixels."""

    def is_needed(self, cell: Cell, tile: Tile) -> bool:
        return tile.holes is not None and bool(tile.holes[search_window(cell, self.size, 0)].any())


@dataclass(frozen=True, kw_only=True)
class GroupCoding(GroupFilter, SparseFilter):
    """Codes the Haar components of groups. The same components of the estimate so far are their guides."""

    group: int = 16
    guide_alpha: float | None = 0.3

    def adjusted(self, noise_factor: float, alpha_factor: float) -> Self:
        """Its thresholds follow the estimate, which has been adjusted already."""
        return self

    def samples_a_cell(self, tile: Tile, length: int) -> int:
        """A cell has about 1024 components, and about half of them are coded."""
        return 512

    def samples(self, cell: Cell, tile: Tile, length: int) -> Samples:
        groups = self.groups(cell, tile.noisy, tile.estimate)
        components, means = groups.haar_transform(tile.noisy)
        guides, guide_means = groups.haar_transform(tile.estimate)
        # The means are outside the dictionary. All but the group's own get Wiener's factor.
        power = guide_means[:, :, 1:] ** 2 * length
        means[:, :, 1:] *= power / (power + 1)
        guides = guides.reshape(-1, length)
        energies = np.vecdot(guides, guides)
        coded = energies > _LEAST_GUIDE_LENGTH**2
        samples, guides = components.reshape(-1, length).compress(coded, 0), guides.compress(coded, 0)
        return _PatchSamples(self, groups, components, means, energies, coded, samples, guides)

    def _code(self, coders: Coders, batch: Batch, guides: np.ndarray) -> Coding:
        assert coders.guide
        codes = coders.guide.code(replace(batch, samples=guides)).codes
        return coders.main.code(replace(batch, weights=_weights(coders.team, codes, out=codes)))


@dataclass(frozen=True)
class _PatchSamples:
    """A cell's groups and their `components`, of which those that are `coded` are `samples`, with their `guides`."""

    stage: SparseFilter
    groups: Groups
    components: np.ndarray
    means: np.ndarray
    guide_energies: np.ndarray
    coded: np.ndarray
    samples: np.ndarray
    guides: np.ndarray

    def aggregate(self, duals: np.ndarray) -> Sums:
        from mpidict.tasks.denoise.filters.group_kernels import subtract_noise

        components, kept = self.components, np.empty_like(self.means)
        flat, is_guided = components.reshape(-1, components.shape[-1]), self.stage.guide_alpha is not None
        subtract_noise(flat, self.coded, duals, self.guide_energies, is_guided, kept.ravel())
        # Less noise survives in a group that kept less.
        weights = 1 / (1 + np.log1p(kept / 9).sum(axis=2)) if is_guided else np.ones_like(kept[..., 0])
        if self.stage.level != 1:
            components *= self.stage.level
        return self.groups.region, self.groups.aggregate(components, self.means, weights)


def _weights(team: Team, codes: np.ndarray, out: np.ndarray) -> np.ndarray:
    """The factors on the atoms' thresholds, given the guides' `codes` as (agents, samples, atoms)."""

    def weigh(rows: slice) -> None:
        if not needs_kernels(len(out), out.shape[2]):
            np.divide(_KNEE, _KNEE + np.abs(codes[:, rows]), out=out[:, rows])
            return
        from mpidict.tasks.denoise.filters.group_kernels import reweight

        for given, own in zip(codes, out, strict=True):
            reweight(given[rows].reshape(1, -1), np.float32(_KNEE), own[rows].reshape(1, -1))

    workers, count = team.network.workers, codes.shape[1]
    workers.map(weigh, count, 1 + count // workers.threads)
    return out
