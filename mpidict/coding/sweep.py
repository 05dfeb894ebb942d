"""The inner loop of the local solver, written in LLVM's vector types through Numba.

Numba's own vectorizer leaves this loop about half as fast. LLVM maps these vectors onto
whatever the processor has, so nothing here is specific to one.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES = 32


@intrinsic
def sweep(
    typing_context: Any, work: Any, slot: Any, gram: Any, atom: Any, step: Any, index_mask: Any
) -> tuple[Any, Callable[..., Any]]:
    """Account for a `step` on `atom`, and return the atom whose own step would now be largest.

    `work[slot]` has three rows, padded to whole vectors: `low` (gradient less threshold), `span`
    (twice the threshold; infinite for non-negative codes) and `back` (minus the code). An atom's
    step is max(low, min(low + span, back)). Its index rides in the low bits of the step's
    magnitude, those of `index_mask`, so that one integer maximum finds both.
    """
    bits = work.dtype.bitwidth
    lanes = 8 * VECTOR_BYTES // bits

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        work_array = context.make_array(work)(context, builder, arguments[0])
        gram_array = context.make_array(gram)(context, builder, arguments[2])
        length = builder.extract_value(work_array.shape, 2)
        integer = ir.IntType(bits)
        reals = ir.VectorType(context.get_value_type(work.dtype), lanes)
        integers = ir.VectorType(integer, lanes)

        def row(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [builder.mul(index, length)]), reals.as_pointer())

        def shuffle(vector: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(
                vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), lanes), order)
            )

        def spread(value: Any, kind: Any) -> Any:
            return shuffle(
                builder.insert_element(ir.Constant(kind, None), value, ir.IntType(32)(0)), [0] * lanes
            )

        def larger(first: Any, second: Any) -> Any:
            return builder.select(builder.icmp_signed(">", first, second), first, second)

        first_row = builder.mul(arguments[1], length.type(3))
        lows, spans, backs = (row(work_array, builder.add(first_row, length.type(i))) for i in range(3))
        column = row(gram_array, arguments[3])
        steps = spread(arguments[4], reals)
        mask = builder.trunc(arguments[5], integer) if bits < 64 else arguments[5]
        magnitude = spread(builder.xor(mask, integer(2 ** (bits - 1) - 1)), integers)
        best = cgutils.alloca_once_value(builder, ir.Constant(integers, None))
        indices = cgutils.alloca_once_value(builder, ir.Constant(integers, list(range(lanes))))
        with cgutils.for_range(builder, builder.udiv(length, length.type(lanes))) as loop:

            def load(pointer: Any) -> Any:
                return builder.load(builder.gep(pointer, [loop.index]), align=bits // 8)

            change = builder.fmul(steps, load(column), flags=["contract"])
            low = builder.fsub(load(lows), change, flags=["contract"])
            builder.store(low, builder.gep(lows, [loop.index]), align=bits // 8)
            high, back = builder.fadd(low, load(spans)), load(backs)
            move = builder.select(builder.fcmp_ordered("<", high, back), high, back)
            move = builder.select(builder.fcmp_ordered(">", move, low), move, low)
            index = builder.load(indices)
            key = builder.or_(builder.and_(builder.bitcast(move, integers), magnitude), index)
            builder.store(larger(key, builder.load(best)), best)
            builder.store(builder.add(index, ir.Constant(integers, [lanes] * lanes)), indices)
        winner, distance = builder.load(best), lanes // 2
        while distance:
            winner = larger(winner, shuffle(winner, [lane ^ distance for lane in range(lanes)]))
            distance //= 2
        found = builder.and_(builder.extract_element(winner, ir.IntType(32)(0)), mask)
        return builder.zext(found, ir.IntType(64)) if bits < 64 else found

    return types.int64(work, types.int64, gram, types.int64, work.dtype, types.int64), generate
