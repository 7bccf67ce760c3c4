"""Short vectors for compiled loops: 16 real or 8 complex numbers that are worked on at once.

Numba uses a CPU's vector instructions only in the simplest loops. A value of this type always gets
them. `load` and `store` move one from and to a contiguous array, at an index that counts through
the whole array and is not checked. `+`, `-` and `*` work lane by lane, and `*` also takes a number.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

REALS = 16
FUSED = ("contract",)
intrinsic: Any = extending.intrinsic  # Its own annotation counts the typing context as an argument.


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        real = getattr(lanes.dtype, "underlying_float", lanes.dtype)
        vector = ir.VectorType(manager.lookup(real).get_value_type(), REALS)
        super().__init__(manager, lanes, vector)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    first = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(Lanes(kind.dtype))
    return builder.bitcast(builder.gep(first, [index]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return (Lanes(array.dtype)(array, types.intp), emit) if array.is_c_contig else None


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return (types.void(array, types.intp, Lanes(array.dtype)), emit) if array.is_c_contig else None


@intrinsic
def conjugate(_: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fmul(values[0], values[0].type([1.0, -1.0] * (REALS // 2)))

    return lanes(lanes), emit


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """A real number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(builder, context.get_value_type(Lanes(number)), values[0])

    return Lanes(number)(number), emit


@intrinsic
def larger(_: Any, left: Any, right: Any) -> Any:
    """Of real lanes. Where either is NaN, the right one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values), *values)

    return left(left, left), emit


def _pairs(builder: Any, vector: Any, first: int, second: int) -> Any:
    """Each pair of lanes is replaced by these two of its members."""
    order = [pair + member for pair in range(0, REALS, 2) for member in (first, second)]
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), REALS)(order))


def _repeated(builder: Any, kind: Any, number: Any) -> Any:
    vector = builder.insert_element(kind(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), REALS)(None))


@type_callable(operator.add)
@type_callable(operator.sub)
def _type_of_sum(_: Any) -> Any:
    return lambda left, right: left if isinstance(left, Lanes) and right == left else None


@type_callable(operator.mul)
def _type_of_product(_: Any) -> Any:
    def typer(left: Any, right: Any) -> Any:
        return left if isinstance(left, Lanes) and right in (left, left.dtype) else None

    return typer


@lower_builtin(operator.add, Lanes, Lanes)
def _add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fadd(*values, flags=FUSED)


@lower_builtin(operator.sub, Lanes, Lanes)
def _subtract(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fsub(*values, flags=FUSED)


@lower_builtin(operator.mul, Lanes, Lanes)
@lower_builtin(operator.mul, Lanes, types.Number)
def _multiply(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (left, right), by_lanes = values, isinstance(signature.args[1], Lanes)
    if not isinstance(signature.return_type.dtype, types.Complex):
        factor = right if by_lanes else _repeated(builder, left.type, right)
        return builder.fmul(left, factor, flags=FUSED)
    real, imaginary = (
        _pairs(builder, right, part, part)
        if by_lanes
        else _repeated(builder, left.type, builder.extract_value(right, part))
        for part in (0, 1)
    )
    # (a + ib)(c + id) = (a, b) c + (b, a) (-d, d)
    signed = builder.fmul(imaginary, left.type([-1.0, 1.0] * (REALS // 2)))
    crossed = builder.fmul(_pairs(builder, left, 1, 0), signed, flags=FUSED)
    return builder.fadd(builder.fmul(left, real, flags=FUSED), crossed, flags=FUSED)
