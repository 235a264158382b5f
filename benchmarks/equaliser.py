"""The figures of docs/reference/equaliser.md: the packets that `ofdm_rx` delivers, with its equaliser and ours.

.venv/bin/python benchmarks/equaliser.py
"""

import os
import time
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from gnuradio import blocks, digital, gr, rlchest
from gnuradio.digital import ofdm_txrx

FFT_LEN, CP_LEN, PACKET_BYTES, KEY = 64, 16, 96, "packet_length"
CARRIERS = ofdm_txrx._def_occupied_carriers, ofdm_txrx._def_pilot_carriers, ofdm_txrx._def_pilot_symbols
ECHOES = [1, 0, 0.3 - 0.2j, 0.15j, -0.1]  # by sample
_GAP = 400  # samples between bursts


def run(*row):
    flowgraph = gr.top_block()
    flowgraph.connect(*row)
    flowgraph.run()
    return row[-1]


def transmitted(count, size=PACKET_BYTES):
    """Random packets, and the stock transmitter's bursts, shaped (packets, samples). The payload is QPSK."""
    packets = np.random.default_rng(0).integers(256, size=(count, size), dtype=np.uint8)
    source = blocks.vector_source_b(packets.ravel().tolist()), blocks.stream_to_tagged_stream(1, 1, size, KEY)
    sink = run(*source, digital.ofdm_tx(bps_payload=2), blocks.vector_sink_c())
    return packets, np.reshape(sink.data(), (count, -1))


def heard(bursts, snr_db, offset=0.1):
    """``offset`` is the carrier's, in subcarriers. The SNR is a burst's mean power over the noise in a sample."""
    sent = np.pad(np.pad(bursts, [(0, 0), (_GAP, 0)]).ravel(), (0, 20 * _GAP)) / np.sqrt(np.mean(abs(bursts) ** 2))
    samples = np.convolve(sent, ECHOES / np.linalg.norm(ECHOES))
    samples *= np.exp(2j * np.pi * offset / FFT_LEN * np.arange(len(samples)))
    noise = np.random.default_rng(1).standard_normal(2 * len(samples)).view(complex)
    return samples + noise * np.sqrt(10 ** (-snr_db / 10) / 2)


def stock(constellation, alpha=0.1):
    """`ofdm_rx` has an ``alpha`` of 0.1, which is the weight of the old estimate against the last symbol."""
    equaliser = digital.ofdm_equalizer_simpledfe(FFT_LEN, constellation.base(), *CARRIERS, 1, alpha)
    return digital.ofdm_frame_equalizer_vcvc(equaliser.base(), CP_LEN, "frame_length")


def ours(constellation, **options):
    options = {"symbols_skipped": 1, "len_tag_key": "frame_length", **options}
    return rlchest.ofdm_equaliser(FFT_LEN, CP_LEN, constellation, *CARRIERS, **options)


def delivered(packets, samples, payload_equaliser, header_equaliser=None):
    """How many of the packets come out of the stock receiver with these blocks in it."""
    header_equaliser = header_equaliser or mock.DEFAULT
    with mock.patch.object(
        ofdm_txrx.digital,
        "ofdm_frame_equalizer_vcvc",
        wraps=digital.ofdm_frame_equalizer_vcvc,
        side_effect=[header_equaliser, payload_equaliser],
    ):
        receiver = digital.ofdm_rx(bps_payload=2)
    sink = run(blocks.vector_source_c(samples.tolist()), receiver, blocks.vector_sink_b())
    received = bytes(sink.data())
    return sum(packet.tobytes() in received for packet in packets)


if __name__ == "__main__":
    gr.logging().set_default_level(gr.log_levels.warn)  # not a line for each lost header
    qpsk, (packets, bursts) = digital.constellation_qpsk(), transmitted(500)
    equalisers = {
        "stock": lambda: stock(qpsk),
        **{f"stock, alpha {alpha}": lambda alpha=alpha: stock(qpsk, alpha) for alpha in (0.5, 0.8)},
        **{name: lambda name=name: ours(qpsk, estimator=name) for name in ("lmmse", "em")},
    }
    snrs = (16, 17, 17.5, 18, 20, 30)
    print(f"{f'of {len(packets)}, at an SNR of':20}", *(f"{snr:5}" for snr in snrs), " CPU ms a packet")
    for name, make in equalisers.items():
        cases, start = [(heard(bursts, snr), make()) for snr in snrs], time.process_time()
        counts = [delivered(packets, *case) for case in cases]
        cost = (time.process_time() - start) / len(snrs) / len(packets)
        print(f"{name:20}", *(f"{count:5}" for count in counts), f"{1e3 * cost:6.1f}", flush=True)
