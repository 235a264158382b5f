"""The formats that are carried, their rates by name, and how a packet's format is told from its signal fields."""

from rlchest.arrays import Real
from rlchest.errors import unknown
from rlchest.wifi.formats import he, ht, legacy, vht
from rlchest.wifi.formats.packet import Packet, Rate, Unsupported

FORMATS = (legacy.LEGACY, ht.HT)
# Tried in order. Each takes L-SIG, the next two symbols' LLRs, their energy as (symbols, axis), and the bandwidth.
_RECOGNISERS = (ht.recognise, he.recognise, vht.recognise)

RATES = {rate.name.lower(): rate for each in FORMATS for rate in each.rates}
_SPARE_SYMBOLS = 2  # transmitters round the length in L-SIG in different ways


def parse_rate(rate: Rate | str | int) -> Rate:
    """A legacy rate by its Mbit/s at 20 MHz, such as ``12``, or an HT one such as ``"MCS9"``."""
    if isinstance(rate, Rate):
        return rate
    if str(rate).lower() not in RATES:
        raise unknown("802.11 rate", rate, RATES)
    return RATES[str(rate).lower()]


def format_named_by(obstacles: str) -> str:
    """Of a packet that is not decoded. A later format is its own obstacle; every other is a feature of HT."""
    return obstacles if obstacles in ("VHT", "HE", "EHT", "802.11bd") else ht.HT.label


def may_be_later_format(signal: Packet) -> bool:
    """Whether this SIGNAL could be an L-SIG."""
    return signal.rate is legacy.HEADER_RATE and signal.symbols >= 4


def identify(signal: Packet, llr: Real, bandwidth: float) -> Packet | Unsupported | None:
    """The packet whose SIGNAL is followed by two symbols of these LLRs: (2, data tones, real or imaginary axis).

    None if they are damaged, or describe a packet that would outlast the time that L-SIG reserves.
    """
    energy = (llr.astype(float) ** 2).sum(axis=1)
    for recognise in _RECOGNISERS:
        header = recognise(signal, llr, energy, bandwidth)
        if isinstance(header, Packet) and legacy.covering_signal(header).symbols > signal.symbols + _SPARE_SYMBOLS:
            return None
        if header:
            return header
    real, imag = energy.sum(axis=0)
    return None if imag > vht.CLEAR_AXIS * real else signal
