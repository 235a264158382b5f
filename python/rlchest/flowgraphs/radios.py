"""Opens and tunes a radio through gr-uhd or gr-soapy. docs/reference/radios.md lists what is assumed of them."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rlchest.errors import InputError

if TYPE_CHECKING:
    from rlchest.blocks.base.clocks import Timeline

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
    occupied: float = 0.0  # the signal's width in Hz
    filter_width: float | None = None  # of the analogue filter, in Hz; None is wide enough for the sampled band
    lo_offset: float = 0.0  # of the oscillator from ``frequency``, in Hz; the radio's digital mixer compensates
    wire_format: str | None = None  # UHD's, such as "sc8"

    def filter_for(self, sample_rate: float) -> float:
        """The analogue filter is centred on the oscillator, so an offset widens it on both sides."""
        return self.filter_width or sample_rate + 2 * abs(self.lo_offset)


@dataclass(frozen=True)
class Radio:
    """An open radio, with the settings that it actually took from its `Tuning`."""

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
        width = _set_filter(block, tuning, rate)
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
    if width and width < (needed := tuning.occupied + 2 * abs(tuning.lo_offset)):
        notes.append(
            f"the radio's analogue filter is {width / 1e6:.3g} MHz wide, and the signal needs {needed / 1e6:.3g}; "
            "--filter-width asks for another"
        )
    clock = (lambda: block.get_time_now().get_real_secs()) if tuning.driver == "uhd" else None
    return Radio(block, tuning.channels, rate, frequencies[0], clock, notes, _reports_overflows(tuning))


def _set_filter(radio: Any, tuning: Tuning, sample_rate: float) -> float:
    """Set the analogue filter, and return its width, or 0 if the radio does not report it.

    By default a Pluto keeps the last program's filter, and a HackRF uses 3/4 of the sample rate.
    """
    wanted = tuning.filter_for(sample_rate)
    for channel in range(tuning.channels):
        if tuning.driver == "uhd":
            radio.set_bandwidth(wanted, channel)
            continue
        # The listed range is not a limit: a Pluto's ends at 10 MHz, but it accepts up to 56.
        listed = _nearest_listed(radio.get_bandwidth_range(channel), wanted)
        try:
            radio.set_bandwidth(channel, max(listed, wanted))
        except (RuntimeError, ValueError):
            if listed >= wanted:
                raise
            radio.set_bandwidth(channel, listed)
    return float(min(map(radio.get_bandwidth, range(tuning.channels))))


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
    from rlchest.blocks.stages.frames import LENGTH_KEY

    if tuning.driver == "uhd":
        from gnuradio import uhd

        channels = list(range(tuning.channels))
        stream = uhd.stream_args(cpu_format="fc32", otw_format=tuning.wire_format or "", channels=channels)
        if sending:
            return uhd.usrp_sink(tuning.device, stream, LENGTH_KEY)
        return uhd.usrp_source(tuning.device, stream)

    from gnuradio import soapy

    # The sink gets no length tag: it never initialises its count of a burst's samples, so it could discard the first.
    kind, tune = soapy.sink if sending else soapy.source, f"OFFSET={tuning.lo_offset:f}" * bool(tuning.lo_offset)
    try:
        return kind(tuning.device, "fc32", tuning.channels, "", "", [tune], [""])
    except ValueError as error:
        if "tune argument OFFSET" in str(error):
            raise InputError("this radio has no digital mixer to make up for --lo-offset; drop it") from None
        raise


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
    # The rate can change the master clock, so the time is set after it. Only a PPS edge aligns several boards.
    if tuning.time_source not in (None, "none") or usrp.get_num_mboards() > 1:
        usrp.set_time_unknown_pps(uhd.time_spec(0.0))
    else:
        usrp.set_time_now(uhd.time_spec(0.0), uhd.ALL_MBOARDS)
    for channel in range(tuning.channels):
        request = uhd.tune_request(tuning.frequency, tuning.lo_offset) if tuning.lo_offset else tuning.frequency
        usrp.set_center_freq(request, channel)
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
    """As `_tune_uhd`. gr-soapy takes the channel as its first argument."""
    if tuning.clock_source:
        radio.set_clock_source(tuning.clock_source)
    if tuning.time_source:
        radio.set_time_source(tuning.time_source)
    for channel in range(tuning.channels):
        try:
            radio.set_sample_rate(channel, tuning.sample_rate)
        except ValueError:  # gr-soapy refuses a rate that the driver does not list, where UHD takes the nearest
            radio.set_sample_rate(channel, _nearest_listed(radio.get_sample_rate_range(channel), tuning.sample_rate))
        radio.set_frequency(channel, tuning.frequency)
        if tuning.gain is not None:
            if radio.has_gain_mode(channel):
                radio.set_gain_mode(channel, False)
            radio.set_gain(channel, tuning.gain)
        if tuning.antennas:
            radio.set_antenna(channel, tuning.antennas[channel])
    return radio.get_sample_rate(0), list(map(radio.get_frequency, range(tuning.channels))), radio.get_gain(0)


def _nearest_listed(ranges: list[Any], wanted: float) -> float:
    """The lowest listed value at or above ``wanted``, since a lower one may cut the band; or else the highest."""
    nearest = [float(min(max(wanted, each.minimum()), each.maximum())) for each in ranges]
    return min((rate for rate in nearest if rate >= wanted), default=max(nearest, default=wanted))
