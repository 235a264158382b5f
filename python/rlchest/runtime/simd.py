"""The vector type that kernels are written in.

A vector is one or more rows of 512 bits: 16 float32 lanes or 32 int16 lanes. It lives in registers, and LLVM
splits it for narrower CPUs. ``+ - * / & | ^ >>`` work lane by lane; a number or a single row is repeated to
fit the other operand. Integers wrap around. Only `zeroed` can be called outside a kernel.

`intrinsics.py` and `columns.py` define and describe the operations. Those import Numba, so these are stand-ins.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from rlchest.runtime import CACHE_LINE
from rlchest.runtime.jit import Deferred, kernel, leaf

FLOAT_LANES, INT_LANES = 16, 32


class _Intrinsic(Deferred):
    """Stands for its namesake in `intrinsics` or `columns`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"{self._name} can be called only in a kernel")

    def for_numba(self) -> Any:
        return _operations()[self._name]


class Orders:
    """Named lists of row numbers for `take`. A kernel is compiled for each set, so taking costs nothing."""

    def __init__(self, **orders: Sequence[int]) -> None:
        self.orders = {name: tuple(map(int, rows)) for name, rows in orders.items()}


@cache
def _operations() -> dict[str, Any]:
    from numba.extending import typeof_impl

    from rlchest.runtime import columns, intrinsics

    type_of = cache(lambda orders: intrinsics.OrdersType(orders.orders))
    typeof_impl.register(Orders)(lambda orders, _: type_of(orders))
    return vars(intrinsics) | vars(columns)


@kernel
def zeroed(shape: tuple[int, ...], dtype: Any) -> Any:
    """``np.zeros`` that starts on a cache line, so that no row of it straddles two. ``shape`` is a tuple."""
    size = np.empty(0, dtype).itemsize
    for length in shape:
        if length < 0:
            raise ValueError("an array's dimensions are negative")
        size *= length
    spare = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -np.int64(spare.ctypes.data) % CACHE_LINE
    return spare[skip : skip + size].view(dtype).reshape(shape)


if_greater = _Intrinsic("if_greater")
maximum = _Intrinsic("maximum")
minimum = _Intrinsic("minimum")
splat = _Intrinsic("splat")
load = _Intrinsic("load")
load_register = _Intrinsic("load_register")
register_lanes = _Intrinsic("register_lanes")
load_like = _Intrinsic("load_like")
store = _Intrinsic("store")
load_column = _Intrinsic("load_column")
store_column = _Intrinsic("store_column")
stack = _Intrinsic("stack")
take = _Intrinsic("take")
max_of_rows = _Intrinsic("max_of_rows")
interleave = _Intrinsic("interleave")
deinterleave = _Intrinsic("deinterleave")
sum_of_lanes = _Intrinsic("sum_of_lanes")
_times_power_of_two = _Intrinsic("times_power_of_two")
_nearest_exponent = _Intrinsic("nearest_exponent")
add_saturated = _Intrinsic("add_saturated")
subtract_saturated = _Intrinsic("subtract_saturated")
max_of_lanes = _Intrinsic("max_of_lanes")
greater_lanes = _Intrinsic("greater_lanes")
unstack = _Intrinsic("unstack")

LANE_NUMBERS = np.arange(FLOAT_LANES, dtype=np.float32)
_ROUNDER = 1.5 * 2**23  # a float32 this large has no bits left for a fraction
MIN_EXPONENT = -100.0  # far enough above the subnormal numbers, which are slow


@leaf
def exp2(x: Any) -> Any:
    """``2**x`` for ``x <= 0``, to 5 digits, and never less than ``2**MIN_EXPONENT``."""
    x = maximum(x, MIN_EXPONENT)
    whole = (x + _ROUNDER) - _ROUNDER
    f = x - whole
    # A least-squares fit of 2**f on Chebyshev nodes in [-1/2, 1/2].
    return _times_power_of_two(1.0 + f * (0.69312199 + f * (0.24023718 + f * (0.05591689 + f * 0.00960040))), whole)


@leaf
def unit_phasors(cycles: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of ``exp(2 pi j cycles)``, to 1e-5."""
    x = cycles - ((cycles + _ROUNDER) - _ROUNDER)
    s = x * x
    # Taylor's series for half the angle, which is then doubled.
    sin = x * (3.14159265 + s * (-5.16771278 + s * (2.55016404 + s * (-0.59926453 + s * 0.08214589))))
    cos = 1.0 + s * (-4.93480220 + s * (4.05871213 + s * (-1.33526277 + s * (0.23533063 - s * 0.02580689))))
    return cos * cos - sin * sin, sin * cos * 2.0


@leaf
def load_complex(pairs: Any, first: int) -> tuple[Any, Any]:
    """The parts of 16 complex numbers from ``first`` on, in a row of them that is viewed as float32."""
    return deinterleave(load(pairs, 2 * first), load(pairs, 2 * first + FLOAT_LANES))


@leaf
def times(a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
    """The product of complex numbers that are given by their parts."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@leaf
def log2(x: Any) -> Any:
    """``log2(x)`` for positive ``x``, to 1e-5."""
    whole = _nearest_exponent(x)
    near_one = _times_power_of_two(x, 0.0 - whole)
    s = (near_one - 1.0) / (near_one + 1.0)
    return whole + s * (2.88539008 + s * s * (0.96179669 + s * s * 0.57707802))  # 2 atanh(s) / ln 2
