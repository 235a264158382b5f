"""The space-time stages in flowgraphs, against the library that the one-block transmitter and receiver run."""

import numpy as np
import pytest

pytest.importorskip("gnuradio.gr")

from gnuradio import blocks, gr, rlchest

from blocks.wiring import Tap, collected, run_to_end, sinks
from rlchest import InputError, demodulate, load_link
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.transfer.framing import Framer

FRAMES = 12


def transmitted(data, *stages):
    graph = gr.top_block()
    graph.connect(blocks.vector_source_b(list(data)), *stages)
    made = sinks(graph, stages[-1])
    run_to_end(graph)
    return collected(made)


def received(link, samples, estimator):
    """The payloads, the telemetry and the combined symbols."""
    graph, synchroniser, decoder = gr.top_block(), rlchest.synchroniser(link), rlchest.decoder(link)
    combiner, symbols = rlchest.stbc_combiner(link, symbols=True), blocks.vector_sink_c()
    for port, row in enumerate(samples):
        graph.connect(blocks.vector_source_c(row), (synchroniser, port))
    graph.connect(synchroniser, estimator, combiner, decoder)
    graph.connect((combiner, 1), symbols)
    pdus, telemetry = Tap(graph, decoder, "pdus"), Tap(graph, decoder, "telemetry")
    run_to_end(graph)
    return [frame.payload for frame in pdus.frames()], telemetry, np.array(symbols.data())


def over_the_air(link, snr, rng):
    data = rng.bytes(FRAMES * Framer(link).capacity)
    stages = rlchest.encoder(link, transfer=1), rlchest.stbc_framer(link), rlchest.burst_shaper(link)
    samples = transmitted(data, *stages)
    np.testing.assert_array_equal(samples, transmitted(data, rlchest.transmitter(link, transfer=1)))
    return data, RadioChannel(link, Impairments(snr=snr, fading="jakes:0.001", cfo=4e3)).push(samples)


@pytest.mark.parametrize(("preset", "rx"), [("alamouti-2x1", 1), ("stbc-4x1", 2)])
def test_a_file_crosses_the_stages(preset, rx, rng):
    link = load_link(preset, rx_antennas=rx)
    data, samples = over_the_air(link, 28, rng)
    payloads, _, symbols = received(link, samples, rlchest.psam_estimator(link))
    assert b"".join(payloads) == data
    assert np.median(abs(symbols[:, None] - link.constellation.points).min(axis=1)) < 0.06


@pytest.mark.parametrize(("estimator", "snr"), [("psam-fft", 9), ("psam-wiener", 6), ("em", 6)])
def test_stages_lose_the_same_blocks_as_the_library(estimator, snr, rng):
    link = load_link("alamouti-2x1")
    _, samples = over_the_air(link, snr, rng)
    block = rlchest.psam_estimator(link, "psam-fft")
    block.set_estimator(estimator)
    payloads, telemetry, _ = received(link, samples, block)
    reports = demodulate(link.replace(estimator=estimator), samples)
    assert 0 < len(payloads) < FRAMES
    assert payloads == [report.frame.payload for report in reports if report.frame]
    for key in ("crc_ok", "channel", "snr_db", "selected"):
        np.testing.assert_array_equal(
            np.ravel(telemetry.column(key)), np.ravel([getattr(each, key) for each in reports])
        )


def test_what_cannot_work_is_refused():
    for stage in (rlchest.stbc_framer, rlchest.psam_estimator, rlchest.stbc_combiner):
        with pytest.raises(InputError, match="for stbc links"):
            stage("mimo-2x4")
    with pytest.raises(InputError, match="only in sweeps"):
        rlchest.psam_estimator(estimator="perfect")
