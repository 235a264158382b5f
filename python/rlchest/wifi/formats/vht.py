"""802.11ac's VHT format (clause 21). It is recognised, but not decoded."""

from rlchest.arrays import Real
from rlchest.wifi.formats.packet import Packet, Unsupported

CLEAR_AXIS = 1.5  # one axis's energy over the other's that shows on which of them a symbol's BPSK lies


def recognise(signal: Packet, llr: Real, energy: Real, bandwidth: float) -> Unsupported | None:
    """Of VHT-SIG-A's two symbols, only the second is rotated (21.3.8.3.3)."""
    real, imag = energy.T
    return Unsupported(("VHT",)) if real[0] > CLEAR_AXIS * imag[0] and imag[1] > CLEAR_AXIS * real[1] else None
