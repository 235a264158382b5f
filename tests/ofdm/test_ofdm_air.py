import hashlib

import numpy as np
import pytest

from rlchest import Frame, demodulate, load_link, modulate
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.simulation.draws import random_messages
from rlchest.transfer.bursts import FrontEnd
from rlchest.transfer.framing import Framer


def over_the_air(link, count, **impairments):
    rng, size = np.random.default_rng(count), Framer(link).capacity
    frames = [Frame(rng.bytes(size), 1, n) for n in range(count)]
    channel = RadioChannel(link, Impairments(**{"fading": "eva", "cfo": -21e3, "clock_ppm": 60, **impairments}))
    return frames, np.hstack([channel.push(modulate(link, frames)), channel.finish()])


@pytest.mark.parametrize(
    ("preset", "changes", "impairments"),
    [
        ("ofdm-2x2", {}, {"snr": 12}),
        ("ofdm-2x2", {"modulation": "16qam", "blocks": 3}, {"snr": 25, "fading": "etu"}),
        ("ofdm-2x2", {"blocks": 32, "resource_blocks": 6, "symbol_rate": 1.08e6}, {"snr": 20, "clock_ppm": -150}),
        ("ofdm-2x2", {}, {"snr": 20, "dc": 0, "tone": 0, "gain": 0.1, "bits": 8, "evm": -25, "skew": 1}),
        ("ofdm-2x2", {"rx_antennas": 4}, {"snr": 12, "dead_antenna": 0, "noisy_antenna": 1}),
        ("ofdm-2x2", {"resource_blocks": 1, "blocks": 2, "modulation": "64qam"}, {"fading": "none"}),
        ("ofdm-1x1", {}, {"snr": 18}),
        ("mu-ofdm-4", {}, {"snr": 18}),
        ("mu-ofdm-4", {"rx_antennas": 4, "backoff": 0}, {"snr": 12}),
        ("mu-ofdm-8", {}, {"snr": 18}),
        ("mu-ofdm-16", {}, {"snr": 15}),
    ],
    ids=str,
)
def test_frames_cross_a_multipath_channel_between_imperfect_radios(preset, changes, impairments):
    link = load_link(preset, **changes)
    frames, samples = over_the_air(link, 3, **impairments)
    reports = [report for report in demodulate(link, samples) if report.frame]
    assert [report.frame for report in reports] == frames
    assert [report.frequency_offset for report in reports] == pytest.approx([-21e3] * 3, abs=200)


@pytest.mark.parametrize("preset", ["ofdm-2x2", "mu-ofdm-4"])
def test_the_offsets_and_the_snr_are_measured(preset):
    link = load_link(preset, resource_blocks=14, symbol_rate=2.52e6, backoff=60, blocks=4, rx_antennas=2)
    reports = demodulate(link, over_the_air(link, 4, snr=20, fading="static")[1])
    assert np.mean([report.snr_db for report in reports]) == pytest.approx(20, abs=1.5 if link.multi_user else 0.5)
    assert [report.clock_offset for report in reports] == pytest.approx([60] * 4, abs=3)
    assert [report.frequency_offset for report in reports] == pytest.approx([-21e3] * 4, abs=5)


@pytest.mark.parametrize(("late", "alias"), [(12, 0), (-12, 0), (6, 1), (0, -1)])
def test_a_detection_that_echoes_have_misled_is_mended(late, alias):
    link = load_link("mu-ofdm-8")
    front, (_, samples) = FrontEnd(link, 1), over_the_air(link, 1, snr=30)
    (burst,) = front.push(samples) + front.finish()
    misled = burst.detection._replace(
        start=burst.detection.start + late, frequency=burst.detection.frequency + alias / 32
    )
    right, mended = (link.waveform.synchronise(burst.samples, each) for each in (burst.detection, misled))
    assert mended.frequency_offset == pytest.approx(right.frequency_offset, abs=1)
    assert abs(np.vdot(mended.slots, right.slots)) > 0.999 * np.vdot(right.slots, right.slots).real


def test_the_samples_are_those_of_the_documented_format(rng):
    """One OFDM symbol of ``mu-ofdm-4``, by sums over what docs/methods/ofdm.md says."""
    link, symbol, tones = load_link("mu-ofdm-4", interference=0), 6, np.arange(180)
    messages = random_messages(link, 1, rng)
    samples = link.waveform.shape(link.transmit(messages))
    assert samples.shape == (4, 4228)
    assert abs(samples).max() < 1

    coded = 2.0 * link.block_code.encode(messages[0])[0] - 1
    data = ((coded[::2] + 1j * coded[1::2]) / 2**0.5)[5 * 180 + 90 :][:90]
    turns = np.frombuffer(hashlib.shake_128(b"rlchest dm-rs").digest(2520), np.uint8)[180 * symbol + tones] % 4
    layer = np.where(np.isin(tones % 12, (1, 6, 11)), np.exp(0.5j * np.pi * (turns + 0.5)), 0)
    layer[~np.isin(tones % 12, (0, 1, 5, 6, 10, 11))] = data
    beams = 157 * (tones // 12) % 256
    slots = layer * np.exp(-2j * np.pi * np.outer(np.arange(4), beams) / 256)
    wanted = 0.2375 / 180**0.5 * slots @ np.exp(2j * np.pi * np.outer(tones - 89.5, np.arange(-18, 256)) / 256)
    np.testing.assert_allclose(samples[:, 280 + 274 * symbol :][:, :274], wanted, atol=1e-5)


def test_the_refiner_block_decodes_what_the_library_does():
    pytest.importorskip("gnuradio.gr")
    from gnuradio import blocks, rlchest

    from blocks.wiring import Player, Tap, run_to_end
    from rlchest.blocks.stages.grid import grid_refiner
    from rlchest.flowgraphs.running import chain

    link = load_link("mu-ofdm-4", resource_blocks=6, symbol_rate=1.08e6)
    _, samples = over_the_air(link, 24, snr=4, fading="eva:150")
    wanted = demodulate(link, samples)
    assert {bool(report.frame) for report in wanted} == {False, True}
    stages, symbols = (
        (rlchest.synchroniser(link), grid_refiner(link, symbols=True), rlchest.decoder(link)),
        blocks.vector_sink_c(),
    )
    flowgraph = chain(Player(samples), *stages[:2])
    flowgraph.connect(*stages[1:])
    flowgraph.connect((stages[1], 1), symbols)
    pdus, telemetry = Tap(flowgraph, stages[2], "pdus"), Tap(flowgraph, stages[2], "telemetry")
    run_to_end(flowgraph)
    assert pdus.frames() == [report.frame for report in wanted if report.frame]
    front = FrontEnd(link, 1)
    slots = np.stack([burst.synchronised(link.waveform).slots for burst in front.push(samples) + front.finish()])
    np.testing.assert_allclose(telemetry.column("snr_db"), link.receive_briefly(slots).snr_db)

    n, report = max(enumerate(wanted), key=lambda pair: (bool(pair[1].frame), pair[1].snr_db))
    sent = link.data_symbols(Framer(link).pack([report.frame]))[0]
    shown = np.reshape(symbols.data(), (len(wanted), -1))[n]
    assert np.mean(shown.real * sent.real > 0) > 0.8
