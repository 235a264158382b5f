"""Opens and tunes a radio through gr-uhd or gr-soapy. docs/radios.md lists what is assumed of them."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rlchest.errors import InputError

if TYPE_CHECKING:
    from rlchest.blocks.clocks import Timeline

_LOCK_SECONDS = 3.0  # for a USRP to lock to a reference clock
_MISTUNING = 0.01  # of the sample rate; a synthesiser's steps are far finer, so more means out of range


@dataclass(frozen=True)
class Tuning:
    """What is asked of a radio. None and () leave a setting as the driver has it."""

    driver: str  # "uhd" or "soapy"
    device: str  # the driver's own arguments
    channels: int
    frequency: float
    sample_rate: float
    gain: float | None = None
    antennas: tuple[str, ...] = ()  # a connector's name for each channel
    clock_source: str | None = None
    time_source: str | None = None


@dataclass(frozen=True)
class Radio:
    """An open radio, and what it made of its `Tuning`."""

    block: Any
    channels: int
    sample_rate: float
    frequency: float
    clock: Callable[[], float] | None  # None where samples carry no time, as in gr-soapy
    notes: list[str]
    reports_overflows: bool

    def overflows(self, timeline: "Timeline") -> int | None:
        """The gaps that ``timeline`` has seen in this radio's stream, or None if it would not have seen any."""
        return timeline.overflows or (0 if self.reports_overflows and timeline.timed else None)


def open_radio(tuning: Tuning, *, sending: bool) -> Radio:
    try:
        block = _construct(tuning, sending)
        rate, frequencies, gain = (_tune_uhd if tuning.driver == "uhd" else _tune_soapy)(block, tuning)
        _try_stream(block)
    except InputError:
        raise
    except (RuntimeError, ValueError, LookupError) as error:  # as pybind11 passes on the drivers' exceptions
        raise InputError(
            f"cannot use the radio {tuning.device!r} with {tuning.channels} channels: {' '.join(str(error).split())}; "
            f"check --{tuning.driver}, the radio's flags and the number of antennas"
        ) from None
    for frequency in frequencies:
        if abs(frequency - tuning.frequency) > _MISTUNING * rate:
            raise InputError(
                f"the radio tunes to {frequency:.10g} Hz, not {tuning.frequency:.10g}; give a --frequency in its range"
            )
    notes = []
    if abs(rate / tuning.sample_rate - 1) > 1e-7:
        notes.append(f"the radio runs at {rate:.10g} samples/s, not {tuning.sample_rate:.10g}, so they are resampled")
    else:
        rate = tuning.sample_rate
    if tuning.gain is not None and abs(gain - tuning.gain) > 1:
        notes.append(f"the radio's gain is {gain:g} dB, not {tuning.gain:g}")
    clock = (lambda: block.get_time_now().get_real_secs()) if tuning.driver == "uhd" else None
    return Radio(block, tuning.channels, rate, frequencies[0], clock, notes, _reports_overflows(tuning))


def _try_stream(block: Any) -> None:
    """Both drivers make their stream in ``start``. An error there would leave a flowgraph's start waiting for ever."""
    block.start()
    block.stop()


def _reports_overflows(tuning: Tuning) -> bool:
    """gr-soapy tags a new time only if a read reports the overflow, and it does not tell which driver it has found.

    LimeSuite never reports one there, and a bladeRF does so only on one channel.
    """
    named = re.search(r"(?:^|,)\s*driver\s*=\s*(\w+)", tuning.device)
    driver = named[1].lower() if named else None
    return "uhd" in (tuning.driver, driver) or (driver == "bladerf" and tuning.channels == 1)


def _construct(tuning: Tuning, sending: bool) -> Any:
    """The one place that opens a device. Its imports start threads, which must come after the process pool."""
    from rlchest.blocks.frames import LENGTH_KEY

    if tuning.driver == "uhd":
        from gnuradio import uhd

        stream = uhd.stream_args(cpu_format="fc32", channels=list(range(tuning.channels)))
        if sending:
            return uhd.usrp_sink(tuning.device, stream, LENGTH_KEY)
        return uhd.usrp_source(tuning.device, stream)

    from gnuradio import soapy

    # The sink gets no length tag: it never initialises its count of a burst's samples, so it could discard the first.
    return (soapy.sink if sending else soapy.source)(tuning.device, "fc32", tuning.channels, "", "", [""], [""])


def _tune_uhd(usrp: Any, tuning: Tuning) -> tuple[float, list[float], float]:
    """Returns the rate, each channel's frequency and the gain that the radio has taken."""
    from gnuradio import uhd

    if tuning.clock_source:
        usrp.set_clock_source(tuning.clock_source, uhd.ALL_MBOARDS)
    if tuning.time_source:
        usrp.set_time_source(tuning.time_source, uhd.ALL_MBOARDS)
    usrp.set_samp_rate(tuning.sample_rate)
    if tuning.clock_source not in (None, "internal"):
        _await_lock(usrp, tuning)
    # The rate can change the master clock, so the time is set after it. Only a pulse sets several boards alike.
    if tuning.time_source not in (None, "none") or usrp.get_num_mboards() > 1:
        usrp.set_time_unknown_pps(uhd.time_spec(0.0))
    else:
        usrp.set_time_now(uhd.time_spec(0.0), uhd.ALL_MBOARDS)
    for channel in range(tuning.channels):
        usrp.set_center_freq(tuning.frequency, channel)
        if tuning.gain is not None:
            usrp.set_gain(tuning.gain, channel)
        if tuning.antennas:
            usrp.set_antenna(tuning.antennas[channel], channel)
    return usrp.get_samp_rate(), list(map(usrp.get_center_freq, range(tuning.channels))), usrp.get_gain(0)


def _await_lock(usrp: Any, tuning: Tuning) -> None:
    """gr-uhd looks at the lock only when it opens the device, before a source can be chosen."""
    deadline = time.monotonic() + _LOCK_SECONDS
    for board in range(usrp.get_num_mboards()):
        if "ref_locked" in usrp.get_mboard_sensor_names(board):
            while not usrp.get_mboard_sensor("ref_locked", board).to_bool():
                if time.monotonic() > deadline:
                    raise InputError(
                        f"the radio does not lock to the {tuning.clock_source} clock; connect it, "
                        "or drop --clock-source"
                    )
                time.sleep(0.05)


def _tune_soapy(radio: Any, tuning: Tuning) -> tuple[float, list[float], float]:
    """As `_tune_uhd`. Here the channel comes first."""
    if tuning.clock_source:
        radio.set_clock_source(tuning.clock_source)
    if tuning.time_source:
        radio.set_time_source(tuning.time_source)
    for channel in range(tuning.channels):
        try:
            radio.set_sample_rate(channel, tuning.sample_rate)
        except ValueError:  # gr-soapy refuses a rate that the driver does not list, where UHD takes the nearest
            radio.set_sample_rate(channel, _listed_rate(radio.get_sample_rate_range(channel), tuning.sample_rate))
        radio.set_frequency(channel, tuning.frequency)
        if tuning.gain is not None:
            if radio.has_gain_mode(channel):
                radio.set_gain_mode(channel, False)
            radio.set_gain(channel, tuning.gain)
        if tuning.antennas:
            radio.set_antenna(channel, tuning.antennas[channel])
    return radio.get_sample_rate(0), list(map(radio.get_frequency, range(tuning.channels))), radio.get_gain(0)


def _listed_rate(ranges: list[Any], wanted: float) -> float:
    """The lowest from ``wanted`` up, since a lower one may cut the band; failing that, the highest."""
    nearest = [float(min(max(wanted, each.minimum()), each.maximum())) for each in ranges]
    return min((rate for rate in nearest if rate >= wanted), default=max(nearest, default=wanted))
