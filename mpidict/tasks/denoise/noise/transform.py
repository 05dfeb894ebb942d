"""One step on the way from a frame's pixels to values whose noise is white and of unit variance."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from mpidict.tasks.denoise.blocks.pixels import Pixels


class Tile(Protocol):
    """The part of a frame that is being transformed. `normalized.NormalizedImage` documents these members."""

    pixels: Pixels
    least_side: int

    @property
    def frame_gains(self) -> np.ndarray | None: ...

    def sigmas(self, estimate: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Transform:
    """The base class, whose methods all change nothing. A step that only corrects a bias overrides `inverse` alone.

    The fields of a subclass are plain numbers and lists, which a checkpoint stores under the class's `name`.
    """

    name: ClassVar[str]
    _by_name: ClassVar[dict[str, type["Transform"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Transform._by_name[cls.name] = cls

    def forward(self, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        """The `noisy` values after this step. The array that is passed in is not changed."""
        return noisy

    def inverse(self, estimate: np.ndarray, noisy: np.ndarray, tile: Tile) -> np.ndarray:
        """Take an `estimate` of the mean of `forward(noisy)` to one of the mean of `noisy`. It may work in place."""
        return estimate

    def scale_sigmas(self, sigmas: np.ndarray, estimate: np.ndarray, tile: Tile) -> None:
        """Multiply `sigmas` by what `forward` divides the noise by, given an `estimate` in the frame's units."""

    def describe(self, phrases: list[str]) -> list[str]:
        """Amend the summary's `phrases` for the noise that is left after this step. The first names its kind."""
        return phrases

    def as_json(self) -> dict[str, Any]:
        return {"name": self.name} | asdict(self)

    @classmethod
    def of_fields(cls, fields: dict[str, Any]) -> Self:
        """The transform whose `fields` were read from JSON."""
        return cls(**fields)

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Transform":
        fields = dict(stored)
        return Transform._by_name[fields.pop("name")].of_fields(fields)
