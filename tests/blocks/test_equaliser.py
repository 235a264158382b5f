"""The data-aided equaliser among GNU Radio's own OFDM blocks."""

import subprocess
import sys

import numpy as np
import pmt
import pytest
from gnuradio import blocks, digital, gr, rlchest

from blocks.wiring import run_to_end
from equaliser import CARRIERS, delivered, heard, ours, stock, transmitted
from helpers import normal
from rlchest import InputError
from rlchest.flowgraphs.running import chain

QPSK, QAM = digital.constellation_qpsk(), digital.constellation_16qam()
TAPS, OFFSET = "ofdm_sync_chan_taps", "ofdm_sync_carr_offset"
# Three lists that repeat at different rates, with a carrier given as 32 - 12 and a pilot that is also occupied.
CYCLING = (
    ([*range(-11, 0), *range(1, 12)], [20, *range(-9, 0), *range(1, 10)]),
    ([-13, 13], [-14, 14], [12, 3]),
    ([1, -1], [1j, 1], [-1, -1], [1, 1j], [-1j, 1]),
)
CHANNEL = np.fft.fft([0.9j, 0.3, -0.2j], 32)


def tag(item, key, value):
    return gr.python_to_tag({"offset": item, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F})


def taps_tag(item, taps):
    return tag(item, TAPS, pmt.init_c32vector(len(taps), taps.tolist()))


def through(block, vectors, tags, width=None):
    """What a block makes of these, a few items at a time, and its tags."""
    width = width or vectors.shape[1]
    source = blocks.vector_source_c(vectors.ravel().tolist(), False, vectors.shape[1], tags)
    trickle, sink = blocks.copy(8 * vectors.shape[1]), blocks.vector_sink_c(width)
    trickle.set_max_noutput_items(3)
    run_to_end(chain(source, trickle, block, sink))
    return np.reshape(sink.data(), (-1, width)), {(each.offset, str(each.key)): each.value for each in sink.tags()}


def allocated(rng, count, carriers=CYCLING, shifted=True):
    allocator = digital.ofdm_carrier_allocator_cvc(32, *carriers, (), "n", shifted)
    return through(allocator, rng.choice(QAM.points(), (count, 1)), [tag(0, "n", pmt.from_long(count))], 32)[0]


def test_it_delivers_more_packets_where_the_stock_one_delivers_half():
    packets, bursts = transmitted(100)
    theirs, own = (delivered(packets, heard(bursts, 17.5), make(QPSK)) for make in (stock, ours))
    assert 35 <= theirs <= 65
    assert own >= 1.15 * theirs


@pytest.mark.parametrize("offset", [0.1, -2.3])
@pytest.mark.parametrize("header_too", [False, True])
def test_it_loses_no_packet_at_high_snr(offset, header_too):
    packets, bursts = transmitted(8)
    header = ours(digital.constellation_bpsk(), symbols_skipped=0, propagate_channel_state=True, fixed_frame_len=1)
    assert delivered(packets, heard(bursts, 30, offset), ours(QPSK), header if header_too else None) == 8


@pytest.mark.parametrize(("shifted", "skipped", "offset"), [(True, 0, 0), (False, 1, 2), (True, 4, -1)])
def test_it_undoes_the_channel_on_the_allocators_frames(rng, shifted, skipped, offset):
    sent = allocated(rng, 250, shifted=shifted)[skipped:]  # the last symbol is partly filled
    channel = np.fft.fftshift(CHANNEL) if shifted else CHANNEL
    turns = np.exp(2j * np.pi * (offset * 5 / 32 + 0.01) * np.arange(1, len(sent) + 1))[:, None]
    received = np.roll(sent * channel * turns, offset, axis=1) + 0.003 * normal(rng, *sent.shape)
    tags = [tag(0, "frame_len", pmt.from_long(len(sent))), tag(0, OFFSET, pmt.from_long(offset))]
    options = {"symbols_skipped": skipped, "input_is_shifted": shifted, "propagate_channel_state": True}
    block = rlchest.ofdm_equaliser(32, 5, QAM, *CYCLING, **options)
    equalised, passed = through(block, received, [*tags, taps_tag(0, channel + 0.003 * normal(rng, 32))])
    np.testing.assert_allclose(equalised, sent, atol=0.04)
    used = sent.any(axis=0)
    np.testing.assert_allclose(pmt.to_python(passed[0, TAPS])[used], (channel * turns[-1])[used], atol=0.02)


@pytest.mark.parametrize(
    ("key", "fixed", "propagate"), [("n", 0, False), ("n", 0, True), ("n", 5, True), ("", 5, False)]
)
def test_its_tags_are_the_stock_blocks_and_a_cut_frame_is_dropped(rng, key, fixed, propagate):
    carriers = (list(range(-8, 8)),), ((),), ((),)
    sent = allocated(rng, 16 * 13, carriers)
    tags = [tag(item, "n", pmt.from_long(5)) for item in (0, 5, 10)] + [taps_tag(0, np.full(32, 2j))]
    tags += [tag(item, name, pmt.from_long(0)) for item, name in ((0, OFFSET), (3, "note"), (9, "rx_time"))]
    dfe = digital.ofdm_equalizer_simpledfe(32, QAM.base(), *carriers)
    wanted, theirs = through(
        digital.ofdm_frame_equalizer_vcvc(dfe.base(), 8, key, propagate, fixed),
        2j * sent[:10],
        [each for each in tags if each.offset < 10],
    )
    options = {"len_tag_key": key, "fixed_frame_len": fixed, "propagate_channel_state": propagate}
    equalised, own = through(rlchest.ofdm_equaliser(32, 8, QAM.points(), *carriers, **options), 2j * sent, tags)
    np.testing.assert_allclose(equalised, wanted, atol=0.02)  # the second frame has no taps, and keeps the first's
    assert own.keys() == theirs.keys()
    assert all(pmt.equal(own[place], theirs[place]) for place in own if place[1] != TAPS)


def test_taps_copied_from_every_other_carrier_are_not_taken_for_pilots(rng):
    carriers = (list(range(-13, 14)),), ((),), ((),)
    sent, channel = allocated(rng, 27, carriers), np.fft.fftshift(CHANNEL) * np.exp(-0.6j * np.arange(32))
    taps = np.roll(np.repeat(channel[1::2] + 0.002 * normal(rng, 16), 2), 1)
    block = rlchest.ofdm_equaliser(32, 8, "16qam", carriers[0], fixed_frame_len=1)
    np.testing.assert_allclose(through(block, sent * channel, [taps_tag(0, taps)])[0], sent, atol=0.05)


def test_dense_pilots_need_no_taps_and_a_spoilt_frame_costs_only_itself(rng):
    carriers = ([k for k in range(-12, 13) if k % 3],), (range(-12, 13, 3),), ([1] * 9,)
    sent = allocated(rng, 64, carriers)
    received = sent * np.fft.fftshift(CHANNEL) + 0.002 * normal(rng, 4, 32)
    block = rlchest.ofdm_equaliser(32, 8, QAM, *carriers, fixed_frame_len=4)
    equalised = through(block, np.vstack([0 * sent, np.nan * sent, received]), [])[0]
    assert np.isfinite(equalised[:, 4:29]).all()
    np.testing.assert_allclose(equalised[8:], sent, atol=0.04)


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        ([], "without a 'frame_length' tag"),
        ([tag(0, "frame_length", pmt.from_long(-1))], "not a length"),
        ([tag(0, "frame_length", pmt.from_long(2)), taps_tag(0, np.ones(32, complex))], "64 taps"),
        ([tag(0, "frame_length", pmt.from_long(2)), tag(0, OFFSET, pmt.intern("two"))], "whole number"),
    ],
)
def test_a_wrong_tag_ends_the_flowgraph_with_one_line(tags, words, capfd):
    block = ours(QPSK)
    assert not through(block, np.ones((4, 64)), tags)[0].size
    (line,) = capfd.readouterr().err.splitlines()
    assert words in line


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"occupied_carriers": (1, 2, 3)}, "a list for each symbol"),
        ({"occupied_carriers": ((),)}, "no carrier for data"),
        ({"fft_len": 16}, "outside an FFT of 16"),
        ({"pilot_symbols": ((1, 1),)}, "4 pilot_carriers and 2 pilot_symbols"),
        ({"cp_len": 1.5}, "cp_len must be a whole number"),
        ({"constellation": "qpks"}, "did you mean 'qpsk'"),
        ({"len_tag_key": ""}, "frames need a length"),
        ({"estimator": "perfect"}, "unknown estimator"),
    ],
    ids=str,
)
def test_a_wrong_argument_is_named(changes, words):
    usual = dict(zip(("occupied_carriers", "pilot_carriers", "pilot_symbols"), CARRIERS, strict=True))
    with pytest.raises(InputError, match=words):
        rlchest.ofdm_equaliser(**{"fft_len": 64, "cp_len": 16.0, "constellation": "qpsk", **usual, **changes})


@pytest.mark.usefixtures("small_buffers")
def test_it_quits_with_its_last_reader():
    block, head = ours(QPSK, fixed_frame_len=100, estimator="lmmse"), blocks.head(8 * 64, 150)
    run_to_end(chain(blocks.null_source(8 * 64), block, head))
    assert (head.nitems_read(0), block.faults.error) == (150, None)


NEW_KERNELS = """
import gc, sys
sys.path.insert(0, sys.argv[1])
from equaliser import delivered, digital, heard, ours, transmitted
from numba.core.dispatcher import Dispatcher

def loaded():
    return {(each.__name__, str(kind)) for each in gc.get_objects() if type(each).__mro__[1:2] == (Dispatcher,)
            for kind in each.signatures}

block, (packets, bursts) = ours(digital.constellation_qpsk()), transmitted(3, 300)
before = loaded()
assert len(before) > 3 and delivered(packets, heard(bursts, 22), block)
sys.exit(" ".join(map(str, loaded() - before)) or 0)
"""


def test_no_kernel_is_compiled_while_samples_flow(pytestconfig):
    subprocess.run([sys.executable, "-c", NEW_KERNELS, pytestconfig.rootpath / "benchmarks"], check=True)
