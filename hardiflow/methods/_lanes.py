"""Sixteen numbers that a Numba kernel treats as one, with ``+``, ``-``, ``*`` and ``/``.

Numba vectorises loops, but cannot keep a short vector in a register from one loop to the next.
These are LLVM's own vectors, which it maps to whatever SIMD instructions the processor has.
Nothing checks bounds: arrays are C-ordered and 2D, with `LANES` columns from the one asked for.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_intrinsic: Any = intrinsic  # callers leave out the first argument, which mypy cannot know


class _Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    indices = [context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2)]
    array = context.make_array(kind)(context, builder, arguments[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(pointer, context.get_value_type(_Lanes(kind.dtype)).as_pointer())


@_intrinsic
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """``array[row, column : column + LANES]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_Lanes(array.dtype)(array, row, column), generate) if array.layout == "C" else None


@_intrinsic
def store(typing: Any, array: Any, row: Any, column: Any, values: Any) -> Any:
    """Set what `load` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return (types.void(array, row, column, values), generate) if array.layout == "C" else None


@_intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty, index = context.get_value_type(signature.return_type)(ir.Undefined), ir.IntType(32)
        first = builder.insert_element(empty, arguments[0], index(0))
        return builder.shuffle_vector(first, empty, ir.VectorType(index, LANES)(None))

    return _Lanes(value)(value), generate


@_intrinsic
def root(typing: Any, values: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = arguments[0].type, f"llvm.sqrt.v{LANES}f{values.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, arguments)

    return values(values), generate


def _define(operation: Any, in_place: Any, instruction: str) -> None:
    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(in_place, _Lanes, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    @type_callable(operation)
    @type_callable(in_place)
    def typing(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, _Lanes) and a == b else None


_define(operator.add, operator.iadd, "fadd")
_define(operator.sub, operator.isub, "fsub")
_define(operator.mul, operator.imul, "fmul")
_define(operator.truediv, operator.itruediv, "fdiv")
