"""How a file's samples stand for values: their sign, their scaling, and the marks for missing data."""

import math
from dataclasses import dataclass, replace

import numpy as np

UNLIMITED = (-math.inf, math.inf)


@dataclass(frozen=True)
class IntegerRange:
    """The `least` and the `greatest` value that a file's whole numbers can stand for, and the `step` between them."""

    least: float
    greatest: float
    step: float = 1.0


@dataclass(frozen=True)
class Encoding:
    """A sample's value is `slope` times its number plus `intercept`, unless that number marks it as missing.

    Attributes
    ----------
    dtype : that of the samples, in native byte order.
    other_sign : whether the bits of a signed type stand for unsigned numbers, or the reverse.
    no_data : the numbers that mark a missing value.
    valid : the least and the greatest number that is not missing.
    greatest : the greatest number, if the format has fewer bits than the type.
    """

    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0
    other_sign: bool = False
    no_data: tuple[float, ...] = ()
    valid: tuple[float, float] = UNLIMITED
    greatest: float | None = None

    @property
    def number_type(self) -> np.dtype:
        if self.other_sign or self.dtype == bool:
            return np.dtype(f"{'i' if self.dtype.kind == 'u' else 'u'}{self.dtype.itemsize}")
        return self.dtype

    @property
    def _offset(self) -> complex:
        """NIfTI adds the intercept to both parts of a complex number."""
        return self.intercept * (1 + 1j) if self.dtype.kind == "c" else self.intercept

    @property
    def is_scaled(self) -> bool:
        return (self.slope, self.intercept) != (1, 0)

    @property
    def has_marks(self) -> bool:
        return bool(self.no_data) or self.valid != UNLIMITED

    @property
    def is_plain(self) -> bool:
        """Whether every sample is its own value."""
        return not (self.is_scaled or self.has_marks or self.other_sign)

    @property
    def _is_offset_binary(self) -> bool:
        """FITS stores unsigned numbers as signed ones, with half the type's range for the intercept."""
        half = 2.0 ** (8 * self.dtype.itemsize - 1)
        return self.number_type.kind == "i" and (self.slope, self.intercept) == (1, half)

    @property
    def value_type(self) -> np.dtype:
        """The type that holds the values which are not missing."""
        if self._is_offset_binary:
            return np.dtype(f"u{self.dtype.itemsize}")
        if not self.is_scaled:
            return self.dtype if self.dtype == bool else self.number_type
        # float32 would lose the steps between samples beside a large intercept.
        return np.result_type(
            self.number_type, np.float32 if abs(self.intercept) <= 2**16 * abs(self.slope) else float
        )

    @property
    def decoded_type(self) -> np.dtype:
        """The type that holds the values, with NaN for any that are missing."""
        return np.result_type(self.value_type, np.float32) if self.has_marks else self.value_type

    @property
    def integers(self) -> IntegerRange | None:
        """The range of the values if they are stored as whole numbers of more than one bit, and else None."""
        if self.dtype.kind not in "iu" or self.greatest == 1:
            return None
        least, greatest = sorted(self.slope * end + self.intercept for end in self._limits)
        return IntegerRange(least, greatest, abs(self.slope))

    @property
    def _limits(self) -> tuple[float, float]:
        facts = np.iinfo(self.number_type)
        return facts.min, 1 if self.dtype == bool else min(facts.max, self.greatest or facts.max)

    def as_floats(self, dtype: np.dtype) -> "Encoding":
        """The encoding of the same values as floats. Marks keep their meaning only where there was no scaling."""
        return Encoding(dtype) if self.is_scaled else Encoding(dtype, no_data=self.no_data, valid=self.valid)

    def missing(self, samples: np.ndarray) -> np.ndarray:
        """True where the `samples` are marked as missing."""
        numbers, found = samples.view(self.number_type), np.zeros(samples.shape, bool)
        for mark in self.no_data:
            found |= equal_to(numbers, mark)
        if self.valid != UNLIMITED:
            found |= (numbers < self.valid[0]) | (numbers > self.valid[1])
        return found

    def decode(self, samples: np.ndarray) -> np.ndarray:
        """The values of the `samples`. If any are missing, they are floats with NaN in those places."""
        values = samples.view(self.number_type)
        if self._is_offset_binary:
            values = _with_top_bit_flipped(values).view(self.value_type)
        elif self.is_scaled:
            values = values.astype(self.value_type) * self.slope + self._offset
        if self.has_marks and (missing := self.missing(samples)).any():
            return np.where(missing, np.nan, values.astype(self.decoded_type))
        return values

    def encode(self, values: np.ndarray, original: np.ndarray | None = None) -> np.ndarray:
        """The samples nearest to the `values`. None of them is marked as missing unless its value is NaN.

        Where the value is NaN, the number in `original` stays. Without those it becomes the first mark, if there is
        one.
        """
        if self.dtype.kind == "c":
            return ((values - self._offset) / self.slope).astype(self.dtype)
        if values.dtype.kind != "f" and self._is_offset_binary:
            return _with_top_bit_flipped(values.astype(self.value_type).view(self.dtype))
        if values.dtype.kind != "f" and not self.is_scaled:
            return values.astype(self.number_type).view(self.dtype)
        numbers = (values.astype(float) - self.intercept) / self.slope if self.is_scaled else values
        if self._is_offset_binary and self.dtype.itemsize == 8:
            # Floats lose small values beside so large an intercept, so those are rounded before it is taken off.
            unsigned = replace(self, dtype=self.value_type, intercept=0.0, no_data=())
            samples = _with_top_bit_flipped(unsigned.encode(values).view(self.dtype))
        elif self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                samples = (numbers if self.valid == UNLIMITED else numbers.clip(*self.valid)).astype(
                    self.dtype
                )
        else:
            samples = self._rounded(numbers)
        if (original is not None or self.no_data) and (missing := np.isnan(values)).any():
            samples[missing] = self.no_data[0] if original is None else original[missing]
        return samples.view(self.dtype)

    def converted(self, samples: np.ndarray, target: "Encoding") -> np.ndarray:
        """The `samples` in the `target` encoding.

        Whole numbers do not pass through floats, which could not hold all.
        """
        if target == self:
            return samples
        found = target.encode(replace(self, no_data=(), valid=UNLIMITED).decode(samples))
        if self.has_marks and (missing := self.missing(samples)).any():
            found[missing] = target.no_data[0] if target.no_data else np.nan
        return found

    def _rounded(self, numbers: np.ndarray) -> np.ndarray:
        low, high = max(self._limits[0], self.valid[0]), min(self._limits[1], self.valid[1])
        while low in self.no_data:
            low += 1
        while high in self.no_data and high < 2**53:
            high -= 1
        top, rounded = numbers.dtype.type(high), np.nan_to_num(np.rint(numbers), copy=False)
        rounded.clip(low, top if int(top) <= high else np.nextafter(top, 0), out=rounded)
        if self.no_data and (taken := np.isin(rounded, self.no_data)).any():
            upwards = numbers[taken] > rounded[taken]
            # Several marks may lie side by side.
            for _ in self.no_data:
                rounded[taken] += np.isin(rounded[taken], self.no_data) * np.where(upwards, 1, -1)
        samples = rounded.astype(self.number_type)
        if int(top) > high and high not in self.no_data:
            # No float is exactly the greatest integer of a wide type.
            samples[numbers >= top] = high
        return samples


def equal_to(numbers: np.ndarray, mark: float) -> np.ndarray:
    """Where the `numbers` equal a `mark` that was written as text, which is first rounded to their precision."""
    if numbers.dtype.kind != "f":
        return numbers == mark
    # Programs print the lowest float32 with too few digits, or even beyond the type's range.
    extreme = 0.999 * float(np.finfo(numbers.dtype).max)
    return (
        numbers * math.copysign(1, mark) > extreme
        if abs(mark) > extreme
        else numbers == numbers.dtype.type(mark)
    )


def _with_top_bit_flipped(signed: np.ndarray) -> np.ndarray:
    return signed ^ np.iinfo(signed.dtype).min
