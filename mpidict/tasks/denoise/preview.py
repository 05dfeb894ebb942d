"""The part of a frame that the report shows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpidict.tasks.denoise.blocks.frames import Geometry
from mpidict.tasks.denoise.blocks.tiling import Region

_SIDE = {2: 512, 3: 384}


@dataclass(frozen=True)
class Preview:
    """Views from 0 to 1: the middle of an image, or the three middle slices of a volume.

    What was `removed` is magnified about mid-grey.
    """

    noisy: list[np.ndarray]
    denoised: list[np.ndarray]
    removed: list[np.ndarray]
    clean: list[np.ndarray]
    cropped: bool
    geometry: Geometry

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        noisy: Callable[[Region], np.ndarray],
        denoised: Callable[[Region], np.ndarray],
        clean: Callable[[Region], np.ndarray] | None,
        eight_bit: bool,
    ) -> "Preview":
        sides, most = geometry.lengths, _SIDE[len(geometry.axes)]
        middle = [slice(start := max(0, (side - most) // 2), min(side, start + most)) for side in sides]

        def views(read: Callable[[Region], np.ndarray]) -> list[np.ndarray]:
            if len(sides) == 2:
                return [read(tuple(middle)).astype(float)]
            cuts = [
                (*middle[:axis], slice(side // 2, side // 2 + 1), *middle[axis + 1 :])
                for axis, side in enumerate(sides)
            ]
            return [read(cut).take(0, axis).astype(float) for axis, cut in enumerate(cuts)]

        before, after = views(noisy), views(denoised)
        with np.errstate(invalid="ignore"):
            removed = [
                np.nan_to_num(one - other, posinf=0, neginf=0)
                for one, other in zip(before, after, strict=True)
            ]
        changes = np.concatenate([view[view != 0] for view in removed])
        span = 2.5 * np.percentile(np.abs(changes), 99) if changes.size else 1
        # Pixels that stayed as they were may be a detector's marks, which would take up the whole range of greys.
        changed = [view[own != 0] if changes.size else view for view, own in zip(after, removed, strict=True)]
        finite = np.concatenate([view[np.isfinite(view)] for view in changed])
        low, high = (0, 255) if eight_bit or not finite.size else np.percentile(finite, [0.1, 99.9])

        def shown(some: list[np.ndarray]) -> list[np.ndarray]:
            return [np.nan_to_num((view - low) / ((high - low) or 1), posinf=1, neginf=0) for view in some]

        return cls(
            shown(before),
            shown(after),
            [0.5 + view / span for view in removed],
            shown(views(clean)) if clean else [],
            max(sides) > most,
            geometry,
        )
