"""The model of a frame's noise: the transforms that make it white and of unit variance."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

from mpidict.tasks.denoise.noise.spectrum import Whitening
from mpidict.tasks.denoise.noise.stabilizing import Stabilization
from mpidict.tasks.denoise.noise.transform import Transform

Step = TypeVar("Step", bound=Transform)


@dataclass(frozen=True)
class NoiseModel:
    """How one frame is normalized.

    Attributes
    ----------
    transforms : the steps from the frame's pixels to what the filters work on, in order.
    sigma : the noise's typical standard deviation, in the frame's units.
    unit : the value in the frame's units that becomes 1. For white noise it is `sigma`, unless that is too small a
        scale on which to fill holes.
    snr : the standard deviation of the scene, in units.
    channel_sigmas : the noise's standard deviation in each channel, once it is stabilized and at the typical level.
    coarse_sigmas : for each halving of the frame, the noise along each axis across the channels, in units.
    """

    transforms: list[Transform]
    sigma: float
    unit: float
    snr: float = 0.0
    channel_sigmas: list[float] = field(default_factory=list)
    coarse_sigmas: list[list[float]] = field(default_factory=list)

    def find(self, step: type[Step]) -> Step | None:
        """The transform of that type, if the model has one."""
        return next((one for one in self.transforms if isinstance(one, step)), None)

    @property
    def kind(self) -> str:
        if self.find(Whitening):
            return "correlated"
        return "poisson" if self.find(Stabilization) else "white" if self.sigma else "none"

    def describe(self) -> str:
        phrases = ["white", f"sigma {self.sigma:.3g}"]
        for transform in reversed(self.transforms):
            phrases = transform.describe(phrases)
        return ", ".join(phrases) if self.sigma else "none"

    def as_json(self) -> dict[str, Any]:
        values = {one.name: getattr(self, one.name) for one in fields(self)}
        return values | {"transforms": [transform.as_json() for transform in self.transforms]}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        return replace(cls(**stored), transforms=list(map(Transform.from_json, stored["transforms"])))
