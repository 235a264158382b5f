"""Sample formats, by their SigMF names, and their conversion to and from complex64."""

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from rlchest.arrays import Complex
from rlchest.errors import unknown

_NAME = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_?([lb]e))?")
_COMMON = ["cf32", "ci16", "ci8", "cu8", "cf64", "ci32", "cu16", "cu32", "cf32_be", "ci16_be"]
# What UHD, SoapySDR and GNU Radio call the same formats.
_ALIASES = {"cfile": "cf32", "fc32": "cf32", "fc64": "cf64"} | {
    f"{prefix}{bits}": f"ci{bits}" for prefix in ("sc", "cs") for bits in (8, 16, 32)
}
# URH's, which count the bits of I and Q together.
_URH_ALIASES = {"complex": "cf32", "complex16s": "ci8", "complex16u": "cu8", "complex32s": "ci16", "complex32u": "cu16"}
_BLADERF = "sc16q11"  # 16 bits, with full scale at 2**11


@dataclass(frozen=True)
class Datatype:
    """How one sample is stored: I then Q, or one real number."""

    is_complex: bool
    kind: str  # "f", "i" or "u"
    bits: int  # of I alone
    big_endian: bool = False
    spare_bits: int = 0  # above full scale

    @classmethod
    def named(cls, name: str) -> "Datatype":
        """From a SigMF name or another tool's. Without a byte order it is little-endian."""
        found = cls._lookup(name) or cls._lookup_foreign(name)
        if found is None:
            raise unknown("sample format", name, _COMMON)
        return found

    @classmethod
    def of_extension(cls, path: str | PurePath) -> "Datatype | None":
        return cls._lookup(PurePath(path).suffix[1:])

    @classmethod
    def of_recorder_extension(cls, path: str | PurePath) -> "Datatype | None":
        """The format of another program's extension. These are recognised only when reading."""
        return cls._lookup_foreign(PurePath(path).suffix[1:])

    @classmethod
    def _lookup_foreign(cls, name: str) -> "Datatype | None":
        name = name.strip().lower()
        return cls(True, "i", 16, spare_bits=4) if name == _BLADERF else cls._lookup(_URH_ALIASES.get(name, ""))

    @classmethod
    def _lookup(cls, name: str) -> "Datatype | None":
        name = name.strip().lower()
        match = _NAME.fullmatch(_ALIASES.get(name, name))
        if match is None:
            return None
        bits = int(match[2][1:])
        return cls(match[1] == "c", match[2][0], bits, match[3] == "be" and bits > 8)

    @property
    def name(self) -> str:
        if self.spare_bits:
            return _BLADERF
        order = "" if self.bits == 8 else "_be" if self.big_endian else "_le"
        return f"{'c' if self.is_complex else 'r'}{self.kind}{self.bits}{order}"

    @property
    def size(self) -> int:
        """Bytes a sample."""
        return self.bits // 8 * (2 if self.is_complex else 1)

    @property
    def _component(self) -> np.dtype:
        return np.dtype(f"{'>' if self.big_endian else '<'}{self.kind}{self.bits // 8}")

    def decode(self, stored: bytes | bytearray) -> Complex:
        """Complex samples from whole stored ones. An integer format's full scale becomes +-1."""
        if self.bits == 24:  # WAV only, so signed and little-endian
            widened = np.zeros((len(stored) // 3, 4), np.uint8)
            widened[:, 1:] = np.frombuffer(stored, np.uint8).reshape(-1, 3)
            return Datatype(True, "i", 32).decode(widened.tobytes())
        with np.errstate(over="ignore", invalid="ignore"):
            parts = np.frombuffer(stored, self._component).astype(np.float32, copy=False)
        if self.kind != "f":
            parts *= np.float32(2.0 ** (1 + self.spare_bits - self.bits))
        if self.kind == "u":
            parts -= np.float32(1)
        return parts.view(np.complex64)

    def encode(self, samples: Complex) -> tuple[bytes, int]:
        """The samples as stored, in C order, and how many of them lay beyond full scale."""
        parts = np.ascontiguousarray(samples, np.complex64).reshape(-1).view(np.float32)
        if self.kind == "f":
            return parts.astype(self._component, copy=False).tobytes(), 0
        beyond = ~(np.abs(parts) <= 1)
        clipped = int(np.count_nonzero(beyond[0::2] | beyond[1::2]))
        if clipped:
            parts = np.nan_to_num(parts).clip(-1, 1)
        full_scale = 2.0 ** (self.bits - self.spare_bits - 1)
        exact = np.float64 if self.bits > 16 else np.float32
        levels = np.minimum(np.rint(np.multiply(parts, full_scale, dtype=exact)), full_scale - 1)
        if self.kind == "u":
            levels += full_scale
        return levels.astype(self._component).tobytes(), clipped
