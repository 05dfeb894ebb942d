"""Trial denoisings of an image's blocks, under ever stronger models of its noise.

The noise cannot have more power at any frequency than the blocks with the least texture have there. Each model takes
that bound for the noise's spectrum, up to a plateau, and puts all power above the plateau down to the scene. The
lowest plateaus give white noise, and each next one is twice as high.

A trial shrinks the blocks' cosine coefficients. That is cruder than the real denoiser and a hundred times quicker, but
it removes much the same things.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.noise.spectrum import BlockSpectra

# A coefficient is halved where the power around it is this many times the noise's.
_HALVING_RATIO = 1.3
# White noise is taken to have the power that this percentage of the frequencies stay below.
_WHITE_PERCENTILE = 15
# The plateaus reach from this share of the greatest power upwards, which bounds the number of trials.
_LOWEST_PLATEAU = 1e-4
# These frequencies make up the middle band, where 1 is the highest frequency along an axis.
_MIDDLE_RADII = (0.2, 0.45)
# The lowest frequencies are those below this.
_COARSE_RADIUS = 0.3
# The trials of a camera's noise assume these multiples of the middle band's power.
_CAMERA_PLATEAUS = 2.0 ** np.arange(-2, 6)


@dataclass(frozen=True)
class Trial:
    """What the model with this `plateau` does to the blocks.

    `removed` is the share of each coefficient of each block that it removes beyond what the trial before it did.
    """

    plateau: float
    removed: np.ndarray


def white_power(spectrum: np.ndarray) -> float:
    """The power of the white noise that a spectrum has room for, which is that of its quietest frequencies."""
    return float(np.percentile(spectrum, _WHITE_PERCENTILE))


class Ladder:
    """The models that are tried on `spectra`. Powers are in the square of their unit.

    A `camera` smooths its noise away where the scene is flat, and leaves more of it beside edges. The bound does not
    hold for that noise, so its models are flat at their plateaus.

    Attributes
    ----------
    bound : the power of the weak-texture blocks at each frequency.
    white, middle : the power of white noise by that bound, and the bound's power in the middle band.
    plateaus : those of the models, in rising order.
    """

    def __init__(self, spectra: BlockSpectra, camera: bool = False) -> None:
        self.spectra, self.camera = spectra, camera
        self.bound = spectra.weak_texture_spectrum()
        top = float(self.bound.max())
        self.white = max(white_power(self.bound), _LOWEST_PLATEAU * top)
        self.middle = self.power_between(*_MIDDLE_RADII)
        doublings = np.arange(-2, math.ceil(math.log2(top / self.white)) + 1)
        self.plateaus = self.middle * _CAMERA_PLATEAUS if camera else self.white * 2.0**doublings

    def power_between(self, inner: float, outer: float) -> float:
        transform = self.spectra.transform
        return float(
            self.bound[transform.measurable & (inner <= transform.radii) & (transform.radii < outer)].mean()
        )

    def typical_coarse_power(self) -> float:
        """The power of the median block at the lowest frequencies, whether it is the noise's or the scene's."""
        transform = self.spectra.transform
        coarse = transform.measurable & (transform.radii < _COARSE_RADIUS)
        return float(np.median(self.spectra.powers[:, coarse].mean(axis=1)))

    def spectrum(self, plateau: float) -> np.ndarray:
        """The noise's power at each frequency, as far as the weak-texture blocks show it."""
        return np.minimum(self.bound, plateau)

    def trials(self) -> Iterator[Trial]:
        spectra = self.spectra
        ratios = _HALVING_RATIO / np.maximum(spectra.powers @ spectra.transform.local_mean, 1e-9 * self.white)
        before = np.ones_like(ratios)
        for plateau in self.plateaus.tolist():
            noise = np.float32(plateau) if self.camera else self.spectrum(plateau).astype(np.float32)
            scaled = np.minimum(ratios * noise, 1e6)
            kept = 1 / (1 + scaled * scaled * scaled)
            yield Trial(plateau, before - kept)
            before = kept
