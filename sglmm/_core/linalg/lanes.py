"""One vector instruction for a short run of a row, for compiled loops that carry several right-hand sides.

A plain loop over so few numbers spends most of its time in starting, and in testing whether its arrays overlap.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 16


@intrinsic
def add_multiple(context: Any, target: Any, row: Any, factor: Any, source: Any, other: Any) -> Any:
    """target[row] += factor · source[other], for contiguous arrays of floats that are `LANES` wide."""
    if not all(each == types.Array(types.float64, 2, "C") for each in (target, source)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, index = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)

        def address(array: int) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array]).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[array + 1]])

        first = builder.insert_element(vector(ir.Undefined), arguments[2], index(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(index, LANES)([0] * LANES))
        product = builder.fmul(factors, builder.load(address(3), align=8), flags=["contract"])
        builder.store(builder.fadd(builder.load(address(0), align=8), product, flags=["contract"]), address(0), align=8)

    return types.void(target, types.int64, types.float64, source, types.int64), generate
