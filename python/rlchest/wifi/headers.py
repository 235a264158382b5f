"""Reads the signal fields (SIGNAL, 17.3.4; HT-SIG, 19.3.9.4.3) of a packet that the search has found."""

from rlchest.arrays import Complex, Real
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.wifi.demodulation import packet_dc, to_tones
from rlchest.wifi.first_pass.estimate import FirstPass, first_pass
from rlchest.wifi.formats.ht import recognise_greenfield
from rlchest.wifi.formats.layouts import header_layout
from rlchest.wifi.formats.legacy import GUARD, LEGACY_PREAMBLE_SAMPLES, SYMBOL_SAMPLES, decode_signal
from rlchest.wifi.formats.packet import Packet, Unsupported
from rlchest.wifi.formats.table import identify, may_be_later_format

HEADER_SAMPLES = LEGACY_PREAMBLE_SAMPLES + 2 * SYMBOL_SAMPLES  # the two symbols after L-SIG tell the format


def read_headers(
    samples: Complex, carrier_offset: float, bandwidth: float
) -> tuple[Packet | Unsupported | None, FirstPass]:
    """From `HEADER_SAMPLES` that start with the L-STF."""
    llr, first = _header_llr(samples[:, :LEGACY_PREAMBLE_SAMPLES], carrier_offset, 1)
    signal, ((real, _), (_, imag)) = decode_signal(llr[0, :, 0]), llr[0].T.dot(llr[0]).tolist()  # each axis's energy
    if imag <= real and not (signal and may_be_later_format(signal)):
        return signal, first
    llr, first = _header_llr(samples, carrier_offset, 3)
    if imag > real and (greenfield := recognise_greenfield(llr[:2])):
        return greenfield, first
    return identify(signal, llr[1:], bandwidth) if signal and may_be_later_format(signal) else signal, first


def _header_llr(samples: Complex, carrier_offset: float, symbols: int) -> tuple[Real, FirstPass]:
    """Of the first symbols from SIGNAL on: (symbols, data tones, real or imaginary axis).

    QPSK's two bits are the two axes, on which BPSK and its rotation lie.
    """
    layout, grid = header_layout(symbols)
    received = to_tones(samples, layout, GUARD / 2, carrier_offset, packet_dc(samples, carrier_offset))
    first = first_pass(received, grid, CONSTELLATIONS["qpsk"], "max-log")
    return first.llr.reshape(symbols, -1, 2), first
