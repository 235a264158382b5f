"""Draws a recording, a packet or a transmitter. No window is opened, and matplotlib is imported only to draw."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from rlchest.arrays import Complex, Real
from rlchest.errors import InputError, printable
from rlchest.sensing.series import MIN_PACKETS, DopplerSpectrum, Series, delay_profile
from rlchest.sensing.survey import OTHER_FORMAT, Mark, Overview, PacketDetail
from rlchest.wifi.report import BAD_HEADER, CUT, DECODED, FAILED, FAULT

# Okabe and Ito's palette, which stays distinct with each common colour blindness.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_OUTCOMES = dict(zip((DECODED, FAILED, OTHER_FORMAT, CUT, BAD_HEADER, FAULT), _COLOURS, strict=True))
_EMPTY = "0.88"  # the grey where there is no data
_WIDTH, _DPI = 10.0, 160  # inches
_DIGITS_ACROSS = 115  # of packet numbers that fit on the time axis
_DASHES = "-", "--", "-.", ":"  # one for each pair of antenna and stream that is drawn
_MAX_BOXES, _MAX_POINTS, _MAX_PATHS, _MAX_COLUMNS = 80, 20_000, len(_DASHES), 800
_LIGHT = 299_792_458.0  # m/s
_FREQUENCY = "Frequency from the centre (MHz)"


def picture_format(path: str) -> str:
    from matplotlib.backend_bases import FigureCanvasBase

    name = Path(path).suffix[1:].lower() or "png"
    if name not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot write {path}: .{name} is no picture format; use .png, .pdf or .svg")
    return name


def rendered(figure: Any, file_format: str) -> bytes:
    try:
        figure.savefig(content := io.BytesIO(), format=file_format, dpi=_DPI)
    except RuntimeError as error:  # PGF needs LaTeX
        raise InputError(
            f"cannot draw as {file_format}: {str(error).splitlines()[0]}; use .png, .pdf or .svg"
        ) from None
    return content.getvalue()


def draw_recording(overview: Overview, name: str) -> Any:
    """The spectrogram, under a lane for each outcome."""
    (start, end), (begun, ended), spectrogram = overview.span, overview.elapsed, overview.spectrogram
    has_gaps = (ended - begun) - (end - start) > 1e-3 * (end - start)
    scale, unit = _time_unit(end - start if has_gaps else ended)
    shift, total = -start if has_gaps else begun - start, overview.counts.total()
    centre, half = (overview.frequency or 0) / 1e6, overview.sample_rate / 2e6
    outcomes = [outcome for outcome in _OUTCOMES if outcome in overview.counts]
    figure = _figure(f"{name}: {total or 'no'} packet{'s' * (total > 1)} from {begun:.6g} to {ended:.6g} s", 4.8)
    lanes, axes = figure.subplots(2, sharex=True, height_ratios=[max(len(outcomes), 1), 9])

    density = spectrogram.density
    level = _decibels(density)
    low, high = np.percentile(level[density > 0], [2, 99.9]) if density.any() else (-200, -100)
    left, bin_half = start + shift + spectrogram.delay, half / density.shape[1]
    times = scale * left, scale * (left + len(density) * spectrogram.column_seconds)
    extent = *times, centre - half - bin_half, centre + half - bin_half
    low = max(min(low, high - 20), high - 60)
    limits = {"vmin": low, "vmax": high + 0.3 * (high - low)}  # short of black, on which no outline would show
    image = axes.imshow(level.T, "Greys", aspect="auto", origin="lower", extent=extent, **limits)
    figure.colorbar(image, ax=axes, pad=0.015, label="Power density (dBFS/Hz)")
    axes.set_xlim(scale * (start + shift), scale * (end + shift))
    axes.set_xlabel(f"Recorded time, without the gaps between captures ({unit})" if has_gaps else f"Time ({unit})")
    axes.set_ylabel("Frequency (MHz)" if overview.frequency else _FREQUENCY)
    axes.ticklabel_format(useOffset=False)

    for lane, outcome in enumerate(outcomes):
        marks, colour = overview.marks[outcome], _OUTCOMES[outcome]
        bars = [(scale * (mark.start + shift), scale * (mark.end - mark.start)) for mark in marks]
        lanes.broken_barh(bars, (lane, 0.4), facecolor=colour, edgecolor=colour, linewidth=0.3)
        for bar, mark in zip(bars, marks, strict=True) if total <= _MAX_BOXES else ():
            band = centre - mark.width / 2e6, mark.width / 1e6
            axes.broken_barh([bar], band, facecolor="none", edgecolor=colour, linewidth=1.2)
        for time, text in _legible_numbers(marks, start, end):
            lanes.text(scale * (time + shift), lane - 0.04, text, ha="center", va="bottom", size=8)
    lanes.set_yticks(np.arange(len(outcomes)) + 0.2, [f"{each} ({overview.counts[each]})" for each in outcomes])
    lanes.set_ylim(max(len(outcomes), 1) - 0.5, -0.6)
    lanes.tick_params(length=0)
    lanes.spines[:].set_visible(False)
    return figure


def _legible_numbers(marks: list[Mark], start: float, end: float) -> list[tuple[float, str]]:
    """None where packets are so dense that a number would not tell which it names."""
    digit, free, numbers = (end - start) / _DIGITS_ACROSS, -math.inf, []
    middles = [(max(mark.start, start) + min(mark.end, end)) / 2 for mark in marks]
    gaps = np.diff([-math.inf, *middles, math.inf])
    for mark, middle, room in zip(marks, middles, np.minimum(gaps[:-1], gaps[1:]), strict=True):
        reach = (len(str(mark.number)) + 0.6) * digit / 2
        if mark.number is not None and middle - reach > free and room > digit:
            numbers.append((middle, str(mark.number)))
            free = middle + reach
    return numbers


def draw_packet(detail: PacketDetail, name: str) -> Any:
    """The constellation, and the channel over frequency and over the packet."""
    entry = detail.entry
    outcome = entry["outcome"] + (f" ({entry['cause']})" if entry["cause"] else "")
    if entry["outcome"] not in _OUTCOMES:
        outcome = f"not decoded ({outcome})"
    forms = {"length": "{} bytes", "transmitter": "from {}", "snr_db": "SNR {:.1f} dB", "evm_db": "EVM {:.1f} dB"}
    facts = [f"{entry['format'] or ''} {detail.rate}".strip()]
    facts += [form.format(entry[key]) for key, form in forms.items() if entry[key] is not None]
    title = f"{name}, packet {entry['number']} at {entry['time']:.6f} s: {outcome}"
    figure = _figure(title, 7.4, ", ".join(filter(None, facts)))
    (constellation, amplitude), (waterfall, phase) = figure.subplots(2, 2, width_ratios=[1, 1.25])
    _draw_constellation(constellation, detail)
    amplitude.set(title="Channel amplitude", xlabel=_FREQUENCY, ylabel="Amplitude (dB)")
    phase.set(title="Channel phase", xlabel=_FREQUENCY, ylabel="Unwrapped phase (rad)")
    waterfall.set(title="Amplitude over the packet", xlabel="Time from the packet's start (µs)", ylabel=_FREQUENCY)
    if detail.channel is None:
        _say(amplitude, "No channel was estimated")
        _say(phase, "No channel was estimated")
    else:
        _draw_response(amplitude, phase, detail, detail.channel)
    if detail.channel is None or len(detail.channel) < 2:
        _say(waterfall, "The data was not demodulated")
    else:
        _draw_amplitude(waterfall, 1e6 * detail.times, detail.frequencies, detail.channel)
    return figure


def _draw_constellation(axes: Any, detail: PacketDetail) -> None:
    axes.set(title="Equalised symbols", xlabel="In-phase", ylabel="Quadrature")
    symbols, packet = detail.report.symbols, detail.report.packet
    if symbols is None or packet is None or not symbols.size:
        return _say(axes, "The data was not demodulated")
    streams = symbols[:: symbols.size // _MAX_POINTS + 1].T
    style = {"s": np.clip(8000 / streams.size, 2, 10), "alpha": 0.6, "linewidths": 0, "rasterized": True}
    for number, stream in enumerate(streams):
        label = f"stream {number}" if len(streams) > 1 else None
        axes.scatter(stream.real, stream.imag, color=_COLOURS[number % len(_COLOURS)], label=label, **style)
    points = packet.rate.constellation.points
    axes.plot(points.real, points.imag, "k+", markersize=4, markeredgewidth=0.7)
    reach = float(np.clip(1.1 * np.percentile(np.nan_to_num(abs(streams)), 98), 1.5, 4))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    if len(streams) > 1:
        axes.legend(fontsize=8, markerscale=2, ncols=2, loc="upper center", framealpha=1)


def _draw_response(amplitude: Any, phase: Any, detail: PacketDetail, channel: Complex) -> None:
    """At the first symbol, which is the time of the training."""
    megahertz, paths = detail.frequencies / 1e6, list(np.ndindex(channel.shape[2:]))
    for colour, dashes, (antenna, stream) in zip(_COLOURS, _DASHES, paths, strict=False):
        fitted = channel[0, :, antenna, stream]
        angle, label = np.unwrap(np.angle(fitted)), f"antenna {antenna}, stream {stream}"
        amplitude.plot(megahertz, _decibels(abs(fitted) ** 2), dashes, color=colour, label=label)
        phase.plot(megahertz, angle, dashes, color=colour)
        if detail.training is not None:
            training, dots = detail.training[:, antenna, stream], {"color": colour, "markersize": 3, "alpha": 0.6}
            amplitude.plot(megahertz, _decibels(abs(training) ** 2), "o", **dots)
            phase.plot(megahertz, angle + np.angle(training * fitted.conj()), "o", **dots)
    key = _COLOURS[0] if len(paths) == 1 else "0.3"
    phase.plot([], [], color=key, label=detail.origin)
    if detail.training is not None:
        phase.plot([], [], "o", color=key, markersize=3, label="least squares on the training")
    phase.legend(fontsize=8)
    if len(paths) > 1:
        amplitude.legend(
            fontsize=8, ncols=2, title=f"{_MAX_PATHS} of {len(paths)}" if len(paths) > _MAX_PATHS else None
        )
    for axes, least in ((amplitude, 2.0), (phase, 0.2)):  # dB and radians, so that a flat channel looks flat
        low, high = axes.get_ylim()
        margin = max(least - (high - low), 0) / 2
        axes.set_ylim(low - margin, high + margin)
        axes.grid(alpha=0.3)


def draw_transmitter(series: Series, doppler: DopplerSpectrum | None, transmitter: str) -> Any:
    """The amplitude over time, the delay profile and the Doppler spectrum."""
    count, (antennas, streams) = len(series.times), series.channel.shape[2:]
    facts = [f"{count} {series.format} packet{'s' * (count > 1)}"]
    facts += [f"{antennas} antenna{'s' * (antennas > 1)}, {streams} stream{'s' * (streams > 1)}"]
    facts += [f"{series.centre_frequency / 1e6:.10g} MHz"] if series.centre_frequency else []
    facts += [f"{series.left_out} of other kinds left out"] * bool(series.left_out)
    figure = _figure(f"Transmitter {transmitter}", 7.4, ", ".join(facts))
    upper, lower = figure.subfigures(2)
    (waterfall, profile), motion = upper.subplots(1, 2, width_ratios=[1.5, 1]), lower.subplots()
    scale, unit = _time_unit(series.times[-1])
    waterfall.set(title="Amplitude", xlabel=f"Time ({unit})", ylabel=_FREQUENCY)
    _draw_amplitude(waterfall, scale * series.times, series.frequencies, series.channel)
    _draw_profile(profile, series)
    motion.set(
        title="Doppler spectrum, without the static channel", xlabel=f"Time ({unit})", ylabel="Doppler shift (Hz)"
    )
    if doppler is None:
        _say(motion, f"Too few packets: it needs {2 * MIN_PACKETS}, with {MIN_PACKETS} in one window")
    else:
        _draw_doppler(motion, doppler, scale, series.centre_frequency)
    return figure


def _draw_amplitude(axes: Any, times: Real, frequencies: Real, channel: Complex) -> None:
    """Of the first antenna and stream. A column has the mean power of its rows, and a long pause stays empty."""
    step = float(np.median(np.diff(times))) if np.ptp(times) else 0.0
    step = max(step, float(np.ptp(times)) / _MAX_COLUMNS) or 1e-3
    columns, spacing = np.rint((times - times[0]) / step).astype(int), np.diff(frequencies).min()
    tones, counts = np.rint((frequencies - frequencies[0]) / spacing).astype(int), np.bincount(columns)
    sums = np.zeros((len(counts), len(tones)))
    np.add.at(sums, columns, abs(channel[:, :, 0, 0]) ** 2)
    level = np.full((len(counts), tones[-1] + 1), np.nan)
    level[:, tones] = _decibels(sums / np.where(counts, counts, np.nan)[:, None])
    for _ in range(2):  # uneven times leave single columns without a packet
        level[1:] = np.where(np.isnan(level[1:]), level[:-1], level[1:])
    low, high = np.nanpercentile(level, [0.5, 99.5])
    band = (frequencies[0] - spacing / 2) / 1e6, (frequencies[-1] + spacing / 2) / 1e6
    extent = times[0] - step / 2, times[0] + (len(counts) - 0.5) * step, *band
    image = _image(axes, level, extent, "viridis", min(low, high - 0.5), high)
    path = ", antenna 0, stream 0" * (channel[0, 0].size > 1)
    axes.figure.colorbar(image, ax=axes, pad=0.02, label=f"Amplitude{path} (dB)")


def _draw_profile(axes: Any, series: Series) -> None:
    delays = np.linspace(-0.25, 0.5, 769) / np.diff(series.frequencies).min()  # a guard interval is a quarter
    channel = series.channel[..., :1]  # the other streams' cyclic shifts would look like paths
    power = delay_profile(channel, series.frequencies, delays)
    nanoseconds, peak = 1e9 * (delays - delays[power.argmax()]), power.max() or 1
    level = _decibels(power / peak)
    axes.plot(nanoseconds, level, color=_COLOURS[0], label="whole channel")
    if len(series.times) > 1:
        varying = delay_profile(channel - channel.mean(axis=0), series.frequencies, delays)
        axes.plot(nanoseconds, _decibels(varying / peak), "--", color=_COLOURS[1], label="varying part")
    title = "Power delay profile" + ", stream 0" * (series.channel.shape[3] > 1)
    axes.set(title=title, xlabel="Delay from the strongest path (ns)", ylabel="Relative power (dB)")
    axes.set(xlim=(0.5e9 * delays[0], 0.625e9 * delays[-1]), ylim=(-70, 3))
    axes.locator_params("x", nbins=7, steps=[1, 2.5, 5, 10])
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, loc="upper right")


def _draw_doppler(axes: Any, doppler: DopplerSpectrum, scale: float, centre_frequency: float | None) -> None:
    level, (times, shifts) = _decibels(doppler.power), doppler[:2]
    step, cell = (times[1] - times[0]) or doppler.window, shifts[1] - shifts[0]
    extent = scale * (times[0] - step / 2), scale * (times[-1] + step / 2), shifts[0] - cell / 2, shifts[-1] + cell / 2
    floor = float(np.nanmedian(level))
    high = max(float(np.nanmax(level)), floor + 15)  # so that noise alone stays dark
    image = _image(axes, level, extent, "magma", max(floor - 2, high - 30), high)
    axes.set_title(f"{axes.get_title()} ({1e3 * doppler.window:.4g} ms windows)")
    axes.figure.colorbar(image, ax=axes, pad=0.015, label="Power over the channel's (dB)")
    if centre_frequency:
        factor = _LIGHT / centre_frequency / 2  # a reflector shortens both legs of its path
        speed = axes.secondary_yaxis("right", functions=(lambda shift: shift * factor, lambda speed: speed / factor))
        speed.set_ylabel("Speed of approach (m/s)")


def _figure(title: str, height: float, subtitle: str = "") -> Any:
    from matplotlib.figure import Figure

    figure = Figure((_WIDTH, height), layout="constrained")
    figure.suptitle(f"{printable(title)}\n{printable(subtitle)}".strip(), parse_math=False, size=11)
    return figure


def _image(axes: Any, level: Real, extent: tuple[float, ...], colours: str, low: float, high: float) -> Any:
    axes.set_facecolor(_EMPTY)
    axes.ticklabel_format(useOffset=False)
    style = {"aspect": "auto", "origin": "lower", "interpolation": "nearest"}
    return axes.imshow(level.T, colours, extent=extent, vmin=low, vmax=high, **style)


def _say(axes: Any, text: str) -> None:
    axes.set(xticks=[], yticks=[], facecolor=_EMPTY)
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)


def _decibels(power: Real) -> Real:
    return 10 * np.log10(np.maximum(power, 1e-30))


def _time_unit(seconds: float) -> tuple[float, str]:
    return (1.0, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
