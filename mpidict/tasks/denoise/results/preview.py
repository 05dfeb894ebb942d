"""The part of a frame that the report shows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mpidict.tasks.denoise.blocks.frames import Geometry
from mpidict.tasks.denoise.blocks.tiling import Region

_SIDE = {2: 512, 3: 384}
# The time courses of this many places are shown.
_COURSES = 3
# A course is shown over at most this many times.
_MOST_TIMES = 256
# The places are sought in a square with this side, in pixels.
_SEARCHED_SIDE = 128

Reader = Callable[[Region], np.ndarray]


class Course(NamedTuple):
    """The mean of the channels at one `place` of a shot, at some `times`."""

    place: tuple[int, ...]
    times: range
    noisy: np.ndarray
    denoised: np.ndarray


@dataclass(frozen=True)
class Preview:
    """Views from 0 to 1: the middle of an image, or the three middle slices of a volume.

    What was `removed` is magnified about mid-grey. Of a shot they show the middle time, and come with some `courses`.
    """

    noisy: list[np.ndarray]
    denoised: list[np.ndarray]
    removed: list[np.ndarray]
    clean: list[np.ndarray]
    cropped: bool
    geometry: Geometry
    courses: list[Course] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        noisy: Reader,
        denoised: Reader,
        clean: Reader | None,
        eight_bit: bool,
    ) -> "Preview":
        if geometry.scene:
            now = slice(geometry.lengths[0] // 2, geometry.lengths[0] // 2 + 1)

            def at_middle(read: Reader) -> Reader:
                return lambda region: read((now, *region))[0]

            still = cls.of(
                geometry.space, at_middle(noisy), at_middle(denoised), clean and at_middle(clean), eight_bit
            )
            return replace(still, cropped=True, courses=_liveliest_courses(geometry, noisy, denoised))
        sides, most = geometry.lengths, _SIDE[len(geometry.axes)]
        middle = [slice(start := max(0, (side - most) // 2), min(side, start + most)) for side in sides]

        def views(read: Reader) -> list[np.ndarray]:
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


def _liveliest_courses(geometry: Geometry, noisy: Reader, denoised: Reader) -> list[Course]:
    """The courses that vary the most in the middle of the middle slice, at places that lie well apart."""
    most = (_MOST_TIMES, *geometry.space.along(in_plane=_SEARCHED_SIDE, across=1))
    starts = [max(0, (length - side + 1) // 2) for length, side in zip(geometry.lengths, most, strict=True)]
    region = tuple(map(slice, starts, np.minimum(geometry.lengths, np.add(starts, most)).tolist()))
    before, after = (read(region).mean(axis=-1, dtype=float) for read in (noisy, denoised))
    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num(after.std(axis=0) * (after != before).any(axis=0), nan=-1)
    courses = []
    for _ in range(_COURSES):
        place = np.unravel_index(spread.argmax(), spread.shape)
        times = range(region[0].start, region[0].stop)
        courses.append(
            Course(tuple(np.add(starts[1:], place).tolist()), times, before[:, *place], after[:, *place])
        )
        reach = max(spread.shape) // 6
        spread[tuple(slice(max(0, at - reach), at + reach + 1) for at in place)] = -2
    return courses
