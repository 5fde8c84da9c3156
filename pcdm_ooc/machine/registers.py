"""Let kernels keep a few neighbouring float64 in a register, which Numba's own loops do not."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from pcdm_ooc.machine.intrinsics import address_of


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        types.Type.__init__(self, f"float64x{width}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def _is_flat(array: Any) -> bool:
    return bool(array.is_c_contig and array.dtype == types.float64)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """Return array[index : index + width] as a vector. The width must be a constant."""
    if not (_is_flat(array) and isinstance(width, types.IntegerLiteral)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        address = address_of(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, kind.as_pointer()), align=8)

    return _Vector(width.literal_value)(array, index, width), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector to the array, from that index on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, values = address_of(context, builder, signature, arguments), arguments[2]
        builder.store(values, builder.bitcast(address, values.type.as_pointer()), 8)
        return context.get_dummy_value()

    return (types.void(array, index, vector), generate) if _is_flat(array) else None


@intrinsic
def plus_scaled(_: Any, total: Any, scale: Any, vector: Any) -> Any:
    """Return total + scale * vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scales = arguments[0].type(None)
        for place in range(total.width):
            scales = builder.insert_element(scales, arguments[1], cgutils.int32_t(place))
        term = builder.fmul(scales, arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], term, flags=["contract"])

    return total(total, types.float64, total), generate
