"""A Numba number that holds one value for each of several episodes, in a SIMD register.

Code written for it reads as if for one episode. Lanes never mix, so an episode's result does not
depend on its neighbours. A comparison gives 1 or 0 in each lane.
"""

import operator
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder
from numba import extending, types
from numba.core.base import BaseContext
from numba.core.cgutils import get_or_insert_function
from numba.core.typeconv import Conversion
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, type_callable

WIDTH = 8  # doubles in the widest SIMD register
Lanes: TypeAlias = types.Type  # for annotations: only compiled code sees its values
Emit = Callable[..., ir.Value]

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_STORED = ir.LiteralStructType([_VECTOR], packed=True)  # needs no alignment
_ZERO, _ONE = _VECTOR([0.0] * WIDTH), _VECTOR([1.0] * WIDTH)


class _Type(types.Type):
    def can_convert_from(self, context: object, other: types.Type) -> Conversion | None:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: object, other: types.Type) -> types.Type | None:
        return self if self.can_convert_from(context, other) else None


LANES = _Type("rsrl.Lanes")


@extending.register_model(_Type)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: object, kind: types.Type) -> None:
        super().__init__(manager, kind, _VECTOR)

    def get_data_type(self) -> ir.Type:
        return _STORED

    def as_data(self, builder: IRBuilder, value: ir.Value) -> ir.Value:
        return builder.insert_value(_STORED(None), value, 0)

    def from_data(self, builder: IRBuilder, value: ir.Value) -> ir.Value:
        return builder.extract_value(value, 0)


@lower_cast(types.Number, _Type)
def _broadcast(
    context: BaseContext, builder: IRBuilder, kind: types.Type, _: object, value: ir.Value
) -> ir.Value:
    value = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_ZERO, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)([0] * WIDTH))


def _define(function: object, count: int, emit: Emit) -> None:
    """Let ``function`` take lanes, and plain numbers beside them."""

    def result(*kinds: types.Type) -> types.Type | None:
        fit = all(kind == LANES or LANES.unify(None, kind) for kind in kinds)
        return LANES if fit and LANES in kinds else None

    def lower(context: BaseContext, builder: IRBuilder, call: Signature, values: list) -> ir.Value:
        pairs = zip(values, call.args, strict=True)
        return emit(builder, *(context.cast(builder, *pair, LANES) for pair in pairs))

    typers = {1: lambda x: result(x), 2: lambda x, y: result(x, y)}
    type_callable(function)(lambda context: typers[count])
    mixed = [(_Type, types.Number), (types.Number, _Type)] * (count - 1)
    for kinds in [(_Type,) * count, *mixed]:
        lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str) -> Emit:
    return lambda builder, *values: getattr(builder, name)(*values, flags=["contract"])


def _builtin(name: str) -> Emit:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{WIDTH}f64"
    return lambda builder, x: builder.call(get_or_insert_function(builder.module, kind, name), [x])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, _arithmetic(_instruction))
_define(operator.neg, 1, _arithmetic("fneg"))
_define(abs, 1, _builtin("fabs"))
_define(np.sqrt, 1, _builtin("sqrt"))
_define(np.rint, 1, _builtin("rint"))
_define(operator.lt, 2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), _ONE, _ZERO))
_define(min, 2, lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x))
_define(max, 2, lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x))


@intrinsic
def anywhere(typing: object, mask: Lanes) -> tuple[Signature, Emit]:
    """Whether any lane is positive."""

    def emit(context: BaseContext, builder: IRBuilder, call: Signature, values: list) -> ir.Value:
        bits = builder.bitcast(builder.fcmp_ordered(">", values[0], _ZERO), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(LANES), emit


@intrinsic
def spread(typing: object, value: float) -> tuple[Signature, Emit]:
    """The same value for every episode."""
    return LANES(LANES), lambda c, builder, s, x: x[0]


@intrinsic
def lane(typing: object, values: Lanes, index: int) -> tuple[Signature, Emit]:
    """One episode's value."""
    return types.float64(LANES, types.intp), lambda c, builder, s, x: builder.extract_element(*x)


@intrinsic
def with_lane(typing: object, values: Lanes, value: float, index: int) -> tuple[Signature, Emit]:
    """The lanes with one episode's value replaced."""
    signature = LANES(LANES, types.float64, types.intp)
    return signature, lambda c, builder, s, x: builder.insert_element(*x)
