"""The inner loops of the local solver, written in LLVM's vector types through Numba.

Numba's own vectorizer spends as long on guards and remainders as on rows this short. LLVM maps
these vectors onto whatever the processor has, so nothing here is specific to one. All arrays are
C-contiguous, with rows padded to whole vectors.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

_VECTOR_BITS = 256
intrinsic: Any = extending.intrinsic  # it takes away the first parameter, which a type checker cannot see
Lowering = tuple[Any, Callable[..., Any]]


class _Vectors:
    """Emits vector code for one floating-point type."""

    def __init__(self, context: Any, builder: Any, dtype: Any) -> None:
        self.context, self.builder = context, builder
        self.bits, self.lanes = dtype.bitwidth, _VECTOR_BITS // dtype.bitwidth
        self.reals = ir.VectorType(context.get_value_type(dtype), self.lanes)
        self.integers = ir.VectorType(ir.IntType(self.bits), self.lanes)

    def row(self, kind: Any, array: Any, index: Any) -> tuple[Any, Any]:
        """A pointer to a row of a 2-D array, and the row's length."""
        array = self.context.make_array(kind)(self.context, self.builder, array)
        length = self.builder.extract_value(array.shape, 1)
        start = self.builder.gep(array.data, [self.builder.mul(index, length)])
        return self.builder.bitcast(start, self.reals.as_pointer()), length

    @contextmanager
    def over(self, length: Any) -> Iterator[Any]:
        """A loop over the vectors that cover `length` entries."""
        count = self.builder.udiv(
            self.builder.add(length, length.type(self.lanes - 1)), length.type(self.lanes)
        )
        with cgutils.for_range(self.builder, count) as loop:
            yield loop.index

    def load(self, row: Any, index: Any) -> Any:
        return self.builder.load(self.builder.gep(row, [index]), align=self.bits // 8)

    def subtract(self, target: Any, factors: Any, source: Any, index: Any) -> Any:
        """target[index] −= factors·source[index]; returns the new value."""
        change = self.builder.fmul(factors, self.load(source, index), flags=["contract"])
        value = self.builder.fsub(self.load(target, index), change, flags=["contract"])
        self.builder.store(value, self.builder.gep(target, [index]), align=self.bits // 8)
        return value

    def shuffle(self, vector: Any, order: list[int]) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), self.lanes), order)
        return self.builder.shuffle_vector(vector, vector, lanes)

    def spread(self, value: Any) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, self.lanes), None)
        return self.shuffle(self.builder.insert_element(empty, value, ir.IntType(32)(0)), [0] * self.lanes)

    def larger(self, first: Any, second: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed(">", first, second), first, second)


@intrinsic
def subtract_row(_: Any, target: Any, i: Any, factor: Any, source: Any, j: Any, length: Any) -> Lowering:
    """target[i, :length] −= factor·source[j, :length], with `length` rounded up to whole vectors."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        emit = _Vectors(context, builder, target.dtype)
        into, out_of = emit.row(target, *arguments[0:2])[0], emit.row(source, *arguments[3:5])[0]
        factors = emit.spread(arguments[2])
        with emit.over(arguments[5]) as index:
            emit.subtract(into, factors, out_of, index)

    return types.void(target, types.int64, target.dtype, source, types.int64, types.int64), generate


@intrinsic
def sweep(_: Any, work: Any, gram: Any, atom: Any, step: Any, index_mask: Any) -> Lowering:
    """Account for a `step` on `atom`, and return the atom whose own step would now be largest.

    The rows of `work` are `low` (gradient less threshold), `span` (twice the threshold; infinite for
    non-negative codes) and `back` (minus the code). An atom's step is max(low, min(low + span, back)).
    Its index rides in the low bits of the step's magnitude, those of `index_mask`, so that one integer
    maximum finds both.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        emit, word = _Vectors(context, builder, work.dtype), ir.IntType(64)
        lows, spans, backs = (emit.row(work, arguments[0], word(row))[0] for row in range(3))
        column, length = emit.row(gram, *arguments[1:3])
        steps, mask = emit.spread(arguments[3]), builder.trunc(arguments[4], ir.IntType(emit.bits))
        magnitude = emit.spread(builder.xor(mask, mask.type(2 ** (emit.bits - 1) - 1)))
        best = cgutils.alloca_once_value(builder, ir.Constant(emit.integers, None))
        atoms = cgutils.alloca_once_value(builder, ir.Constant(emit.integers, list(range(emit.lanes))))
        with emit.over(length) as index:
            low = emit.subtract(lows, steps, column, index)
            high, back = builder.fadd(low, emit.load(spans, index)), emit.load(backs, index)
            move = builder.select(builder.fcmp_ordered("<", high, back), high, back)
            move = builder.select(builder.fcmp_ordered(">", move, low), move, low)
            these = builder.load(atoms)
            key = builder.or_(builder.and_(builder.bitcast(move, emit.integers), magnitude), these)
            builder.store(emit.larger(key, builder.load(best)), best)
            builder.store(builder.add(these, ir.Constant(emit.integers, [emit.lanes] * emit.lanes)), atoms)
        winner, distance = builder.load(best), emit.lanes // 2
        while distance:
            winner = emit.larger(
                winner, emit.shuffle(winner, [lane ^ distance for lane in range(emit.lanes)])
            )
            distance //= 2
        return builder.zext(builder.and_(builder.extract_element(winner, ir.IntType(32)(0)), mask), word)

    return types.int64(work, gram, types.int64, work.dtype, types.int64), generate
