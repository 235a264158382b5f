"""802.11ax's HE format (its clause 27), and EHT and 802.11bd, which start alike. They are recognised, not decoded."""

from rlchest.arrays import Real
from rlchest.wifi.formats import legacy
from rlchest.wifi.formats.packet import Packet, Unsupported

_MIN_AGREEMENT = 0.6  # of a repeated L-SIG's LLRs: 0.9 at an SNR of 0 dB, where data gives 0 +- 0.17


def recognise(signal: Packet, llr: Real, energy: Real, bandwidth: float) -> Unsupported | None:
    """L-SIG is sent again, as RL-SIG. Its length is a multiple of 3 in EHT, and never in HE."""
    if energy[0, 0] > energy[0, 1] and _repeats(signal, llr[0, :, 0]):
        return Unsupported(("802.11bd" if bandwidth < 20e6 else "HE" if signal.length % 3 else "EHT",))
    return None


def _repeats(signal: Packet, llr: Real) -> bool:
    if legacy.signal_points(signal) @ llr <= _MIN_AGREEMENT * abs(llr).sum():
        return False
    return legacy.decode_field(llr, legacy.SIGNAL_BITS) == legacy.signal_field(signal)
