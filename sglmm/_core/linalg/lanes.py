"""Short rows of an array as vectors in registers, for compiled loops that carry several rows or right-hand sides.

A plain loop over so few numbers spends most of its time in starting, and in testing whether its arrays overlap.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16  # right-hand sides
_FLAGS = ["contract"]
_INDEX = ir.IntType(32)
_ROWS = types.Array(types.float64, 2, "C")


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(f"Vector({width})")
        self.width = width


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _address(context: Any, builder: Any, array: Any, row: Any, vector: Any) -> Any:
    return builder.gep(
        builder.bitcast(context.make_array(_ROWS)(context, builder, array).data, vector.as_pointer()), [row]
    )


def _shuffled(builder: Any, vector: Any, picks: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(picks))(list(picks)))


@intrinsic(prefer_literal=True)
def load(context: Any, array: Any, row: Any, width: Any) -> Any:
    """array[row], from a contiguous array of that width, which must be a constant."""
    if array != _ROWS or not isinstance(width, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, arguments[0], arguments[1], vector), align=8)

    return Vector(width.literal_value)(array, types.int64, width), generate


@intrinsic
def store(context: Any, array: Any, row: Any, vector: Any) -> Any:
    if array != _ROWS:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, arguments[0], arguments[1], arguments[2].type), align=8)

    return types.void(array, types.int64, vector), generate


@intrinsic
def plus_multiple(context: Any, vector: Any, factor: Any, other: Any) -> Any:
    """vector + factor · other."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(arguments[0].type(ir.Undefined), arguments[1], _INDEX(0))
        product = builder.fmul(_shuffled(builder, first, [0] * vector.width), arguments[2], flags=_FLAGS)
        return builder.fadd(arguments[0], product, flags=_FLAGS)

    return vector(vector, types.float64, vector), generate


@intrinsic
def dot(context: Any, vector: Any, other: Any) -> Any:
    """The width must be a power of two."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = builder.fmul(*arguments, flags=_FLAGS)
        while half := terms.type.count // 2:
            halves = (_shuffled(builder, terms, range(start, start + half)) for start in (0, half))
            terms = builder.fadd(*halves, flags=_FLAGS)
        return builder.extract_element(terms, _INDEX(0))

    return types.float64(vector, vector), generate


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Asks for an element's line of the cache ahead of its use. The index need not be within the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        # To be read, kept in every level, and as data.
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *map(_INDEX, (0, 3, 1))]
        )

    return types.void(array, types.int64), generate
