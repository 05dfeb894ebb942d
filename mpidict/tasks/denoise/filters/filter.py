"""What a filter is: one pass over a tile, which turns the noisy tile and the estimate so far into a better estimate.

A filter cuts the tile into cells, which ranks and threads share out. Each cell adds a weighted sum of its results to
the tile's totals. A new filter is a subclass in a file of its own, and a row in `recipes`.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from mpidict.coding.dictionary import Dictionary
from mpidict.coding.problem import SolverSettings
from mpidict.network.network import Network
from mpidict.tasks.denoise.blocks.homes import Homes, Share
from mpidict.tasks.denoise.blocks.tiling import Region, Shape, in_region

# A cell has the coordinates of its reference patches along each axis. A patch is known by its first corner.
Cell = tuple[np.ndarray, ...]
# A cell's result is a region, and an array of (2, channels, …) with the weighted sum and the sum of weights there.
Sums = tuple[Region, np.ndarray]


def cells(shape: Shape, size: Shape, stride: Shape, side: int) -> list[Cell]:
    """The coordinates of reference patches that cover an image, cut into boxes with at most `side` along each axis."""

    def runs(length: int, patch: int, step: int) -> list[np.ndarray]:
        corners = np.append(np.arange(0, length - patch, step), length - patch)
        return np.array_split(corners, -(-len(corners) // side))

    return list(itertools.product(*map(runs, shape, size, stride)))


def search_window(cell: Cell, size: Shape, radius: int, first_radius: int = 0) -> Region:
    """The patches of a `cell`, and a margin of `radius` pixels. Any `first_radius` holds along the first axis."""
    radii = [first_radius or radius] + [radius] * (len(cell) - 1)
    return tuple(
        slice(max(0, int(axis[0]) - margin), int(axis[-1]) + margin + side)
        for axis, side, margin in zip(cell, size, radii, strict=True)
    )


@dataclass(frozen=True)
class Team:
    """The ranks that filter a tile, and what they code with: the `dictionary`, whose atoms have the shape `atom`."""

    network: Network
    homes: Homes
    dictionary: Dictionary
    atom: Shape
    alpha: float
    ridge: float
    solver: SolverSettings


@dataclass
class Tile:
    """A tile at one scale, in units of its noise. Every rank knows its `shape`, but only the homes have its arrays.

    Attributes
    ----------
    noisy, estimate : (channels, height, width), with any time and depth before the height.
    holes, roi : True at the places to be filled in and at those to be denoised, or None.
    totals : this rank's `Sums` of the pass in progress. They add float32 terms in float64, in any order alike.
    """

    shape: Shape
    noisy: np.ndarray
    estimate: np.ndarray
    holes: np.ndarray | None
    roi: np.ndarray | None
    totals: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.totals = np.zeros((2, *self.noisy.shape))

    def add(self, results: list[Sums]) -> None:
        for region, sums in results:
            in_region(self.totals, region)[:] += sums


@dataclass(frozen=True, kw_only=True)
class Filter(ABC):
    """The settings of one pass, and its work.

    Attributes
    ----------
    size, stride : the shape of the reference patches, and the distance between them along each axis.
    radius, time_radius : how many pixels, and in a moving scene how many frames, the filter looks beyond a cell.
    level : the standard deviation of the noise that the filter assumes, in units.
    keep : the share of the earlier estimate that is kept in the new one.
    scale : how many times the tile is halved for this pass.
    """

    size: Shape = ()
    stride: Shape = ()
    radius: int = 12
    time_radius: int = 0
    level: float = 1.0
    keep: float = 0.0
    scale: int = 0

    # How many reference patches a cell has along each side, by its number of axes.
    cell_sides: ClassVar[dict[int, int]]
    # Whether the filter comes after the estimates of all scales have been joined.
    is_final: ClassVar[bool] = False

    @property
    def cost(self) -> float:
        """The rough work for each pixel, by which progress is shown. Coding one patch at every pixel costs 1."""
        return 1.0

    def cells(self, tile: Tile) -> list[Cell]:
        return cells(tile.shape[-len(self.size) :], self.size, self.stride, self.cell_sides[len(self.size)])

    def window(self, cell: Cell) -> Region:
        """The part of the tile that the filter looks at for a `cell`."""
        return search_window(cell, self.size, self.radius, self.time_radius)

    def is_needed(self, cell: Cell, tile: Tile) -> bool:
        return tile.roi is None or bool(in_region(tile.roi, self.window(cell)).any())

    def adjusted(self, noise_factor: float, alpha_factor: float) -> Self:
        """The filter for noise that is taken for `noise_factor` times its level, and a multiple of the usual alpha."""
        return replace(self, level=self.level * noise_factor)

    def prepare(self, team: Team) -> Any:
        """Make what `apply` needs throughout the pass. It is collective."""
        return team

    @abstractmethod
    def apply(self, prepared: Any, tile: Tile, cells: list[Cell], first: int) -> int:
        """Filter some `cells` from number `first` on, and return the number of the next. It is collective."""

    def _needed(self, share: Share, cells: list[Cell], tile: Tile) -> tuple[list[Cell], np.ndarray]:
        """The cells of this rank's `share` that are needed, and their home agents."""
        needed = np.array([self.is_needed(cells[n], tile) for n in share.pieces], bool)
        return [cells[n] for n in share.pieces[needed]], share.agents[needed]


@dataclass(frozen=True, kw_only=True)
class LocalFilter(Filter):
    """A filter that needs no atoms and sends nothing. Each cell is the work of one thread."""

    # How many cells of one channel a rank takes in a step.
    cells_a_step: ClassVar[int]

    @abstractmethod
    def filter_cell(self, cell: Cell, tile: Tile) -> Sums: ...

    def adjusted(self, noise_factor: float, alpha_factor: float) -> Self:
        """It has no threshold on codes, so it follows the user's alpha through the level that it assumes."""
        return replace(self, level=self.level * noise_factor * alpha_factor)

    def apply(self, team: Team, tile: Tile, cells: list[Cell], first: int) -> int:
        share = team.homes.for_ranks(range(first, len(cells)), max(1, self.cells_a_step // tile.shape[0]))
        mine, _ = self._needed(share, cells, tile)
        tile.add(team.network.workers.each(lambda cell: self.filter_cell(cell, tile), mine))
        return share.stop
