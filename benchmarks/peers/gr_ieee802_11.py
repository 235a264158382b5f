"""The receiver of gr-ieee802-11, wired and set as in its own example. It needs `ieee802_11` to be importable."""

import time

import numpy as np
import pmt
from gnuradio import blocks, fft, gr

EQUALISERS = ("ls", "lms", "comb", "sta")  # in the order of its enumeration; the example uses the first
_WINDOW, _SYNC_LENGTH, _THRESHOLD, _PLATEAU = 48, 320, 0.56, 2
_FLUSH = 4000  # samples of silence, so that the last packet leaves its delay lines


def receive(samples, bandwidth=10e6, equaliser="ls", frequency=5.89e9):
    """Returns the CPU seconds, and a (metadata, frame) for each good packet. The frames have no FCS."""
    import ieee802_11

    source = blocks.vector_source_c(np.concatenate([samples, np.zeros(_FLUSH)]).astype(np.complex64))
    delayed, product = blocks.delay(gr.sizeof_gr_complex, 16), blocks.multiply_cc()
    correlation, ratio = blocks.moving_average_cc(_WINDOW, 1, 4000), blocks.divide_ff()
    power = blocks.moving_average_ff(_WINDOW + 16, 1, 4000)
    short, long = (
        ieee802_11.sync_short(_THRESHOLD, _PLATEAU, False, False),
        ieee802_11.sync_long(_SYNC_LENGTH, False, False),
    )
    algorithm = ieee802_11.Equalizer(EQUALISERS.index(equaliser))
    equalise = ieee802_11.frame_equalizer(algorithm, frequency, bandwidth, False, False)
    decode, sink = ieee802_11.decode_mac(False, False), blocks.message_debug()

    flowgraph = gr.top_block()
    flowgraph.connect(source, delayed, (short, 0))
    flowgraph.connect(delayed, blocks.conjugate_cc(), (product, 1))
    flowgraph.connect(source, product, correlation, (short, 1))
    flowgraph.connect(correlation, blocks.complex_to_mag(), ratio, (short, 2))
    flowgraph.connect(source, blocks.complex_to_mag_squared(), power, (ratio, 1))
    flowgraph.connect(short, blocks.delay(gr.sizeof_gr_complex, _SYNC_LENGTH), (long, 1))
    transform = fft.fft_vcc(64, True, fft.window.rectangular(64), True)
    flowgraph.connect(short, long, blocks.stream_to_vector(gr.sizeof_gr_complex, 64), transform, equalise, decode)
    flowgraph.msg_connect(decode, "out", sink, "store")
    start = time.process_time()
    flowgraph.run()
    seconds = time.process_time() - start
    pdus = (sink.get_message(n) for n in range(sink.num_messages()))
    return seconds, [(pmt.to_python(pmt.car(pdu)), bytes(pmt.u8vector_elements(pmt.cdr(pdu)))) for pdu in pdus]
