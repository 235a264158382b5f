"""Small flowgraphs for the tests of the blocks."""

import functools
import threading
import time

import numpy as np
import pmt
from gnuradio import blocks, gr, rlchest

from rlchest import Frame, load_link, modulate
from rlchest.blocks.base.guard import Faults, Part
from rlchest.simulation.channels.radio import Impairments, RadioChannel
from rlchest.transfer.framing import Framer

SMALL = load_link("mimo-2x4", blocks=4, block_slots=64)
CAPACITY = Framer(SMALL).capacity


@functools.cache
def frames(count, link=SMALL):
    rng, size = np.random.default_rng(count), Framer(link).capacity
    return [Frame(rng.bytes(size), 7, n, n * size, n == count - 1) for n in range(count)]


@functools.cache
def air(count, link=SMALL, **impairments):
    """What the receive antennas get of these frames."""
    channel = RadioChannel(link, Impairments(**{"snr": 10, **impairments}))
    return np.hstack([channel.push(modulate(link, frames(count, link))), channel.finish()])


class Player(gr.hier_block2):
    """A port for each row of samples."""

    def __init__(self, samples, repeat=False, buffer=None):
        outputs = gr.io_signature(len(samples), len(samples), gr.sizeof_gr_complex)
        gr.hier_block2.__init__(self, "player", gr.io_signature(0, 0, 0), outputs)
        for port, row in enumerate(samples):
            source = blocks.vector_source_c(row.tolist(), repeat)
            if buffer:
                source.set_max_output_buffer(0, buffer)
            self.connect(source, (self, port))


class Sender(Part, gr.basic_block):
    """Publishes some messages on ``out``, and ends."""

    def __init__(self, messages):
        gr.basic_block.__init__(self, "sender", None, None)
        Part.__init__(self, Faults("sender"))
        self.message_port_register_out(pmt.intern("out"))
        self._messages = messages

    def started(self):
        for message in self._messages:
            self.message_port_pub(pmt.intern("out"), message)
        self.to_basic_block()._post(pmt.intern("system"), pmt.cons(pmt.intern("done"), pmt.from_long(1)))


class Tap:
    """Stores a block's messages in a stock block, and reads them with stock functions."""

    def __init__(self, flowgraph, block, port):
        self._store = blocks.message_debug()
        flowgraph.msg_connect(block, port, self._store, "store")
        self._read = functools.cache(self._convert)

    def __len__(self):
        return self._store.num_messages()

    def _convert(self, index):
        stored = self._store.get_message(index)
        return pmt.to_python(pmt.car(stored)), pmt.to_python(pmt.cdr(stored))

    def message(self, index):
        return self._read(index % len(self))

    def messages(self):
        return list(map(self._read, range(len(self))))

    def frames(self):
        return [Frame(bytes(data), **place) for place, data in self.messages()]

    def column(self, key):
        return np.array([entries[key] for entries, _ in self.messages()])


def sinks(flowgraph, block):
    """A vector sink on each of a block's complex ports."""
    made = [blocks.vector_sink_c() for _ in range(block.output_signature().min_streams())]
    for port, sink in enumerate(made):
        flowgraph.connect((block, port), sink)
    return made


def collected(made):
    return np.array([sink.data() for sink in made], np.complex64)


def await_end(flowgraph, seconds=60):
    """Fails, rather than hangs, unless the flowgraph ends by itself."""
    waiter = threading.Thread(target=flowgraph.wait, daemon=True)
    waiter.start()
    waiter.join(seconds)
    if waiter.is_alive():
        flowgraph.stop()
        raise AssertionError("the flowgraph has not ended")


def run_to_end(flowgraph, *arguments):
    flowgraph.start(*arguments)
    await_end(flowgraph)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def stop(flowgraph):
    flowgraph.stop()
    await_end(flowgraph)


def plain_stages(link=SMALL, **demapper_options):
    demapper = rlchest.demapper(link, **demapper_options)
    return rlchest.synchroniser(link), rlchest.lmmse_estimator(link), demapper, rlchest.decoder(link)
