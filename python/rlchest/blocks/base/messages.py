"""Between Python values and PMT messages (docs/reference/messages.md).

``pmt.to_pmt`` and ``pmt.to_python`` visit every element of an array from Python. These copy its memory.
"""

import ctypes
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pmt
from numpy.typing import DTypeLike, NDArray

from rlchest.errors import InputError

_VECTORS = {
    np.dtype(kind): (getattr(pmt, f"is_{code}vector"), getattr(pmt, f"make_{code}vector"))
    for code, kind in zip(
        ("c32", "c64", "f32", "u8", "s32", "f64", "s8", "u16", "s16", "u32", "u64", "s64"),
        ("c8", "c16", "f4", "u1", "i4", "f8", "i1", "u2", "i2", "u4", "u8", "i8"),
        strict=True,
    )
}
# ``pmt.to_python`` reads no s64vector.
_SENT_AS: dict[Any, Any] = {np.dtype(bool): np.dtype("u1"), np.dtype("i8"): np.dtype("i4")}
_MAX_KEYS = 1024
_CHECK_THE_WIRING = "check the wiring, and see docs/reference/messages.md for what is sent"
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# These two hold the GIL, since taking it again costs more than most copies.
_copy = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)(
    ctypes.cast(ctypes.memmove, ctypes.c_void_p).value or 0
)
_bytes_at = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)

symbol = functools.lru_cache(1024)(pmt.intern)  # while one is held, pybind11 hands back that very object


def to_pmt(value: Any) -> Any:
    """As ``pmt.to_pmt``, but it takes NumPy scalars. In a dictionary, entries of None are left out, and an
    array ``x`` of several axes is flattened and gets an entry ``x_shape``."""
    if convert := _SCALARS.get(type(value)):
        return convert(value)
    if isinstance(value, np.ndarray | bytes):
        return _to_vector(np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value)
    if isinstance(value, Mapping):
        dictionary = pmt.make_dict()
        for key, item in value.items():
            if item is not None:
                dictionary = pmt.dict_add(dictionary, symbol(key), to_pmt(item))
            if isinstance(item, np.ndarray) and item.ndim > 1:
                dictionary = pmt.dict_add(dictionary, symbol(f"{key}_shape"), _shape_to_pmt(item.shape))
        return dictionary
    if isinstance(value, tuple):
        return pmt.make_tuple(*map(to_pmt, value))
    value = value.item() if isinstance(value, np.generic) else value
    return _SCALARS.get(type(value), pmt.to_pmt)(value)


_shape_to_pmt = functools.lru_cache(256)(to_pmt)


def from_pmt(value: Any, key: str = "") -> Any:
    """Undoes `to_pmt`. Each test of a type is a call into C++, so the type that this ``key`` last had comes first."""
    holds, read = _last_readers.get(key) or _READERS[0]
    if not holds(value):
        _, read = reader = next(reader for reader in _READERS if reader[0](value))
        if reader is not _READERS[-1] and (len(_last_readers) < _MAX_KEYS or key in _last_readers):
            _last_readers[key] = reader
    return read(value)


def pdu(metadata: Mapping[str, Any], data: NDArray[Any] | bytes = b"") -> Any:
    """Data of several axes is flattened, and the entry ``shape`` gives them."""
    shape = data.shape if isinstance(data, np.ndarray) and data.ndim > 1 else None
    return pmt.cons(to_pmt({**metadata, "shape": shape}), to_pmt(data))


def payload_of(message: Any) -> bytes:
    if not (pmt.is_pair(message) and pmt.is_u8vector(pmt.cdr(message))):
        raise InputError("a message is not a PDU of bytes; send a pair of a dictionary and a u8vector")
    return from_pmt(pmt.cdr(message), "data").tobytes()


def addressee(message: Any) -> str | None:
    """A PDU's entry ``estimator``, without the cost of reading the rest."""
    name = pmt.dict_ref(pmt.car(message), pmt.intern("estimator"), pmt.PMT_F) if pmt.is_pdu(message) else pmt.PMT_F
    return pmt.symbol_to_string(name) if pmt.is_symbol(name) else None


class Fields(dict[str, Any]):
    """The entries of a tag or a message from another block, which are checked as they are read."""

    def __init__(self, entries: Mapping[str, Any], origin: str, cure: str) -> None:
        super().__init__(entries)
        self._origin, self._cure = origin, cure

    @classmethod
    def of_pdu(cls, message: Any, port: str) -> "Fields":
        """The PDU's vector is the entry ``data``."""
        origin, cure = f"a message on {port}", _CHECK_THE_WIRING
        metadata = pmt.car(message) if pmt.is_pair(message) else pmt.PMT_F
        if not (_is_dictionary(metadata) and pmt.is_uniform_vector(pmt.cdr(message))):
            raise InputError(f"{origin} is not a PDU; {cure}")
        entries = _from_dictionary(metadata)
        return cls({**entries, "data": _shaped(from_pmt(pmt.cdr(message), "data"), entries.get("shape"))}, origin, cure)

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self._origin} {problem}; {self._cure}")

    def __missing__(self, key: str) -> Any:
        raise self.refusal(f"has no '{key}'")

    def value(self, key: str, kind: type, default: Any = None) -> Any:
        """The entry as an int, float, str or bool. Without a ``default`` it must be there."""
        value = self[key] if default is None else self.get(key, default)
        if not isinstance(value, (int, float) if kind is float else kind):
            raise self.refusal(f"has a '{key}' that is no {kind.__name__}")
        return kind(value)

    def array(self, key: str, shape: Sequence[int | None], dtype: DTypeLike) -> NDArray[Any]:
        """The entry as a contiguous array of this shape, in which None stands for any length but 0."""
        found = np.shape(self[key])
        fits = len(found) == len(shape) and all(n == (m or n) > 0 for n, m in zip(found, shape, strict=True))
        if not (fits and isinstance(self[key], np.ndarray)):
            wanted = ", ".join(str(length or "n") for length in shape)
            raise self.refusal(f"has '{key}' shaped {found}, not ({wanted})")
        if np.dtype(dtype).kind != "b" and not np.can_cast(self[key].dtype, dtype, "same_kind"):
            raise self.refusal(f"has '{key}' of {self[key].dtype}, not {np.dtype(dtype)}")
        return np.ascontiguousarray(self[key], dtype)


def _to_vector(array: NDArray[Any]) -> Any:
    array = np.ascontiguousarray(array, _SENT_AS.get(array.dtype, array.dtype))
    vector = _VECTORS[array.dtype][1](array.size, 0)
    if array.size:
        _copy(_pointer(pmt.blob_data(vector), None), array.ctypes.data, array.nbytes)
    return vector


def _from_vector(dtype: np.dtype[Any], vector: Any) -> NDArray[Any]:
    size = pmt.length(vector) * dtype.itemsize
    return np.frombuffer(_bytes_at(_pointer(pmt.blob_data(vector), None), size) if size else bytearray(), dtype)


def _is_dictionary(value: Any) -> bool:
    return bool(pmt.is_null(value) or (pmt.is_pair(value) and pmt.is_pair(pmt.car(value))))


def _from_dictionary(dictionary: Any) -> dict[str, Any]:
    entries = {}
    while not pmt.is_null(dictionary):
        try:
            key = pmt.symbol_to_string(pmt.caar(dictionary))
        except (ValueError, TypeError, RuntimeError):  # which of them depends on GNU Radio's release
            raise InputError(
                "a tag or message holds a damaged dictionary; build it with pmt.dict_add, and symbols as keys"
            ) from None
        entries[key], dictionary = from_pmt(pmt.cdar(dictionary), key), pmt.cdr(dictionary)
    for key in [key[:-6] for key in entries if key.endswith("_shape") and key[:-6] in entries]:
        entries[key] = _shaped(entries[key], entries.pop(f"{key}_shape"))
    return entries


def _shaped(vector: Any, shape: Any) -> Any:
    """A shape that does not fit is left for `Fields.array` to refuse, by the name of its entry."""
    whole = isinstance(shape, tuple | list) and all(isinstance(length, int) and length >= 0 for length in shape)
    return (
        vector.reshape(shape)
        if whole and isinstance(vector, np.ndarray) and math.prod(shape) == vector.size
        else vector
    )


_SCALARS: dict[type, Any] = {bool: pmt.from_bool, int: pmt.from_long, float: pmt.from_double, str: symbol}
_READERS = (
    (pmt.is_integer, pmt.to_long),
    (pmt.is_symbol, pmt.symbol_to_string),
    (pmt.is_real, pmt.to_double),
    (pmt.is_tuple, lambda value: tuple(from_pmt(pmt.tuple_ref(value, n), "item") for n in range(pmt.length(value)))),
    (pmt.is_bool, pmt.to_bool),
    *((holds, functools.partial(_from_vector, dtype)) for dtype, (holds, _) in _VECTORS.items()),
    (_is_dictionary, _from_dictionary),
    (lambda _: True, pmt.to_python),
)
_last_readers: dict[str, Any] = {}
