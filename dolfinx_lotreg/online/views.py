"""A matrix view for compiled code that costs no call and no reference count."""

from typing import Any

from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array


@intrinsic
def matrix(_context: Any, array: Any, start: Any, rows: Any, columns: Any) -> Any:
    """See contiguous memory, from entry `start` on, as a matrix. The view does not own it."""
    result = types.Array(array.dtype, 2, "C")

    def build(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(result)(context, builder)
        item = context.get_constant(types.intp, array.dtype.bitwidth // 8)
        populate_array(
            view,
            data=builder.gep(source.data, [arguments[1]]),
            shape=arguments[2:],
            strides=[builder.mul(arguments[3], item), item],
            itemsize=item,
            meminfo=None,
        )
        return view._getvalue()

    return result(array, types.intp, types.intp, types.intp), build
