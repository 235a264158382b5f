"""The 802.11 blocks, alone and with gr-ieee802-11's where that can be imported."""

import os
import runpy
import time
from pathlib import Path

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, rlchest

from blocks.wiring import Player, Sender, Tap, collected, run_to_end, sinks, stop, until
from helpers import normal
from pcaps import data_frame, frames_in, records, tshark
from rlchest import InputError, receive_wifi, transmit_wifi
from rlchest.blocks.base.messages import pdu
from rlchest.flowgraphs.running import chain
from rlchest.wifi.formats.legacy import LEGACY_RATES
from rlchest.wifi.mac import append_fcs

FRAMES = [data_frame(n, bytes([n]) * (40 + 30 * n)) for n in range(4)]
WITH_FCS = list(map(append_fcs, FRAMES))


def air(rate=12, **options):
    sent = transmit_wifi(WITH_FCS, rate, **options)
    return sent + 0.005 * normal(np.random.default_rng(0), *sent.shape)


def fed(block, messages, *after):
    flowgraph = chain(block, *after)
    flowgraph.msg_connect(Sender(messages), "out", block, "pdus")
    return flowgraph


def sent_by(transmitter, frames):
    flowgraph = fed(transmitter, [pdu({}, frame) for frame in frames])
    made = sinks(flowgraph, transmitter)
    run_to_end(flowgraph)
    return made


def stored(flowgraph, block, port):
    store = blocks.message_debug()
    flowgraph.msg_connect(block, port, store, "store")
    return lambda: [store.get_message(n) for n in range(store.num_messages())]


def test_two_streams_cross_the_road_into_a_pcap(tmp_path):
    transmitter = rlchest.wifi_transmitter("MCS9", sample_rate=25e6, short_guard=True, append_fcs=True)
    channel = rlchest.vehicular_channel("rural-los", 25e6, snr=30, tx_antennas=2, rx_antennas=3)
    receiver = rlchest.wifi_receiver(sample_rate=25e6, frequency=2.437e9, antennas=3, symbols=True)
    flowgraph = fed(transmitter, [pdu({}, frame) for frame in FRAMES], channel, receiver)
    flowgraph.msg_connect(receiver, "pdus", rlchest.pcap_sink(tmp_path / "out.pcap"), "pdus")
    flowgraph.msg_connect(receiver, "telemetry", counter := rlchest.error_counter(), "telemetry")
    telemetry, (symbols,) = Tap(flowgraph, receiver, "telemetry"), sinks(flowgraph, receiver)
    run_to_end(flowgraph)

    assert frames_in(tmp_path / "out.pcap") == WITH_FCS
    assert (counter.frames, counter.frames_lost) == (4, 0)
    entries, response = telemetry.message(0)
    assert (entries["outcome"], entries["rate"], entries["shape"], len(response)) == (
        "decoded",
        "MCS9",
        (57, 3, 2),
        342,
    )
    assert sum(pmt.to_long(tag.value) for tag in symbols.tags()) == len(symbols.data())
    assert np.median(abs(abs(np.array(symbols.data()).view(float)) - 0.5**0.5)) < 0.1
    fields = "wlan.fcs.status", "radiotap.mcs.index", "radiotap.channel.freq", "wlan.seq"
    assert tshark(tmp_path / "out.pcap", *fields) == [["1", "9", "2437", str(n)] for n in range(4)]


def test_the_transmitter_tags_each_burst_and_sends_what_the_library_does():
    (sink,) = made = sent_by(rlchest.wifi_transmitter(36, 10e6, clock=lambda: 5.0), WITH_FCS)
    assert np.array_equal(collected(made), transmit_wifi(WITH_FCS, 36, 10e6))
    tags = {key: [tag for tag in sink.tags() if str(tag.key) == key] for key in ("tx_sob", "tx_eob", "tx_time")}
    lengths = [pmt.to_long(tag.value) for tag in sink.tags() if str(tag.key) == "packet_len"]
    assert [tag.offset + 1 for tag in tags["tx_eob"]] == np.cumsum(lengths).tolist()
    for key in ("tx_sob", "tx_time"):
        assert [tag.offset for tag in tags[key]] == (np.cumsum(lengths) - lengths).tolist()


def test_a_lone_packet_is_padded_for_a_sink_of_full_buffers():
    samples = collected(sent_by(rlchest.wifi_transmitter(pad_to=8192), WITH_FCS[:1]))
    assert (samples.shape, receive_wifi(samples)[0].frames) == ((1, 8192), WITH_FCS[:1])


def test_the_rate_may_change_but_not_the_antennas():
    transmitter = rlchest.wifi_transmitter(6)
    transmitter.set_rate("MCS3")
    with pytest.raises(InputError, match="needs 2 antennas"):
        transmitter.set_rate("MCS8")
    assert [report.rate for report in receive_wifi(collected(sent_by(transmitter, WITH_FCS[:1])))] == ["MCS3"]


def test_a_frame_that_is_too_long_is_dropped_and_costs_no_other(capsys):
    samples = collected(sent_by(transmitter := rlchest.wifi_transmitter(54), [WITH_FCS[0], bytes(5000), WITH_FCS[1]]))
    assert transmitter.dropped == 1
    assert "1 to 4095 bytes, not 5000" in capsys.readouterr().err
    assert [report.frames for report in receive_wifi(samples)] == [WITH_FCS[:1], WITH_FCS[1:2]]


def test_the_pdus_have_the_entries_and_types_of_gr_ieee802_11():
    receiver = rlchest.wifi_receiver(frequency=5_180_000_000)
    flowgraph = chain(Player(np.hstack([air(18), air("MCS7", aggregate=True)])), receiver)
    messages = stored(flowgraph, receiver, "pdus")
    run_to_end(flowgraph)
    assert [bytes(pmt.u8vector_elements(pmt.cdr(message))) for message in messages()] == 2 * FRAMES
    kinds = {"frame bytes": pmt.is_uint64, "encoding": pmt.is_uint64, "csi": pmt.is_c32vector, "dlt": pmt.is_integer}
    kinds |= dict.fromkeys(("snr", "nominal frequency", "frequency offset", "beta"), pmt.is_real)
    for message, encoding in ((messages()[0], 3), (messages()[4], 7)):
        assert all(kind(pmt.dict_ref(pmt.car(message), pmt.intern(key), pmt.PMT_F)) for key, kind in kinds.items())
        entries = pmt.to_python(pmt.car(message))
        wanted = {"frame bytes": len(WITH_FCS[0]), "encoding": encoding, "dlt": 105, "nominal frequency": 5.18e9}
        assert entries.items() >= wanted.items()
        assert abs(entries["csi"]) == pytest.approx([0.25 * 64 / 54**0.5] * 52, rel=0.1)


def test_the_estimator_changes_while_running():
    calls, receiver = [], rlchest.wifi_receiver(estimator="ls")
    flowgraph = chain(Player(air(), repeat=True), receiver)
    telemetry = Tap(flowgraph, receiver, "telemetry")
    flowgraph.start()
    until(lambda: len(telemetry))
    with pytest.raises(InputError, match="unknown estimator"):
        receiver.set_estimator("psam-fft")
    receiver.set_estimator(lambda seen: calls.append(seen.passes) or seen.channel)
    until(lambda: calls)
    stop(flowgraph)
    assert receiver.faults.error is None
    assert set(telemetry.column("outcome")) == {"decoded"}


def test_telemetry_has_the_radios_time_and_a_loss_is_counted():
    (samples,) = air()
    samples[600:1000] = 0
    stamps = [(0, pmt.from_uint64(7)), (len(samples) - 10, pmt.from_uint64(9))]
    stamps = [(at, pmt.intern("rx_time"), pmt.make_tuple(whole, pmt.from_double(0.5))) for at, whole in stamps]
    source = blocks.vector_source_c([*samples, *samples], tags=[gr.tag_utils.python_to_tag(each) for each in stamps])
    flowgraph = chain(source, receiver := rlchest.wifi_receiver())
    flowgraph.msg_connect(receiver, "telemetry", counter := rlchest.error_counter(), "telemetry")
    telemetry = Tap(flowgraph, receiver, "telemetry")
    run_to_end(flowgraph)
    assert telemetry.column("time") == pytest.approx([7.5] * 4 + [9.5] * 4, abs=1e-3)
    assert (receiver.overflows, counter.frames, counter.frames_lost) == (1, 8, 2)


def test_the_channels_snr_is_a_packets_power_over_the_noise():
    channel = rlchest.vehicular_channel("highway-nlos", 1e4, snr=30, level=2)  # a slow rate spans many fades
    channel.set_snr(10)
    flowgraph = chain(Player(np.repeat([[0j, 2]], 20_000, axis=1)), channel)
    made = sinks(flowgraph, channel)
    run_to_end(flowgraph)
    power = abs(collected(made)[0]) ** 2
    assert power[:19_000].mean() == pytest.approx(0.4, rel=0.05)
    assert power[21_000:40_000].mean() == pytest.approx(4.4, rel=0.15)


def test_a_sink_without_a_frame_or_with_a_fault_spares_an_older_file(tmp_path):
    (path := tmp_path / "out.pcap").write_bytes(b"older")
    run_to_end(fed(rlchest.pcap_sink(path), []))
    assert list(tmp_path.iterdir()) == [path]
    run_to_end(fed(rlchest.pcap_sink(path), [pdu({"crc_included": True}, WITH_FCS[0]), pmt.intern("no PDU")]))
    assert path.read_bytes() == b"older"
    assert frames_in(tmp_path / "out.partial.pcap") == WITH_FCS[:1]
    with pytest.raises(InputError, match="no folder"):
        rlchest.pcap_sink(tmp_path / "absent" / "out.pcap")


def test_a_sink_that_is_locked_or_stopped_writes_beside_an_older_file(tmp_path, capsys):
    (path := tmp_path / "out.pcap").write_bytes(b"older")
    flowgraph, sink = gr.top_block(), rlchest.pcap_sink(path)
    flowgraph.msg_connect(blocks.message_strobe(pdu({}, FRAMES[0]), 5), "strobe", sink, "pdus")
    flowgraph.start()
    until(lambda: sink.frames)
    flowgraph.lock()
    flowgraph.unlock()
    until(lambda before=sink.frames: sink.frames > before)
    stop(flowgraph)
    assert (path.read_bytes(), frames_in(tmp_path / "out.partial.pcap")) == (b"older", WITH_FCS[:1] * sink.frames)
    assert "out.partial.pcap" in capsys.readouterr().err


def test_a_run_that_ends_after_a_lock_is_whole(tmp_path):
    (path := tmp_path / "out.pcap").write_bytes(b"older")
    flowgraph, sink, strobe = gr.top_block(), rlchest.pcap_sink(path), blocks.message_strobe(pdu({}, FRAMES[0]), 5)
    flowgraph.msg_connect(strobe, "strobe", sink, "pdus")
    flowgraph.start()
    until(lambda: sink.frames)
    assert frames_in(tmp_path / "out.partial.pcap")[0] == WITH_FCS[0]
    flowgraph.lock()
    flowgraph.unlock()
    until(lambda before=sink.frames: sink.frames > before)
    sink.mailbox.post("system", pmt.cons(pmt.intern("done"), pmt.from_long(1)))  # as a sender that ends does
    until(lambda: not sink.mailbox.running)
    stop(flowgraph)
    assert (list(tmp_path.iterdir()), frames_in(path)) == ([path], WITH_FCS[:1] * sink.frames)


def test_a_sink_goes_on_in_a_second_run(tmp_path):
    flowgraph = fed(sink := rlchest.pcap_sink(tmp_path / "out.pcap"), [pdu({"encoding": 2}, FRAMES[0])])
    for _ in range(2):
        run_to_end(flowgraph)
    found = records((tmp_path / "out.pcap").read_bytes())
    assert (sink.frames, [frame for _, frame in found]) == (2, WITH_FCS[:1] * 2)
    assert time.gmtime(found[0][0]).tm_year > 2020


def test_a_fifo_gets_the_header_at_once(tmp_path):
    os.mkfifo(path := tmp_path / "fifo")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as reader:
        sink = rlchest.pcap_sink(path)
        assert records(header := reader.read(100)) == []
        run_to_end(fed(sink, [pdu({}, FRAMES[0])]))
        assert records(header + reader.read(1000))[0][1] == WITH_FCS[0]


@pytest.fixture
def peer_receive():
    pytest.importorskip("ieee802_11")
    return runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "peers" / "gr_ieee802_11.py"))["receive"]


@pytest.mark.parametrize("rate", LEGACY_RATES)
def test_gr_ieee802_11_decodes_the_transmitter(peer_receive, rng, rate):
    (sent,) = collected(sent_by(rlchest.wifi_transmitter(rate, 10e6), WITH_FCS))
    samples = np.pad(sent, (500, 100_000))  # it can lose a packet that is just before the end of its flowgraph
    _, heard = peer_receive(samples + 0.002 * normal(rng, len(samples)))
    assert [frame for _, frame in heard] == FRAMES


def test_gr_ieee802_11_parses_our_pdus_as_its_own(peer_receive):
    import ieee802_11

    samples = np.pad(air(24)[0], 500)
    samples *= np.exp(2j * np.pi * 20e3 / 10e6 * np.arange(len(samples)))
    receiver, parser = rlchest.wifi_receiver(10e6, frequency=5.89e9), ieee802_11.parse_mac(False, False)
    flowgraph = chain(Player([samples]), receiver)
    flowgraph.msg_connect(receiver, "pdus", parser, "in")
    parsed = Tap(flowgraph, parser, "out")
    run_to_end(flowgraph)
    assert parsed.column("sequence number").tolist() == [0, 1, 2, 3]
    for (ours, frame), (theirs, same) in zip(parsed.messages(), peer_receive(samples)[1], strict=True):
        assert (bytes(frame), ours["type"]) == (same, "Data")
        assert {key: type(ours[key]) for key in theirs} == {key: type(theirs[key]) for key in theirs}
        assert all(ours[key] == theirs[key] for key in ("frame bytes", "encoding", "nominal frequency", "dlt"))
        assert ours["frequency offset"] == pytest.approx(theirs["frequency offset"], abs=1e3)
        assert abs(ours["csi"]) == pytest.approx(abs(theirs["csi"]), rel=0.1)


def test_a_loaded_receiver_moves_to_processes_and_loses_no_frame(monkeypatch):
    monkeypatch.setattr("rlchest.runtime.background._OVERLAP_SECONDS", 0)
    flowgraph, receiver = gr.top_block(), rlchest.wifi_receiver(threads=2)
    flowgraph.connect(Player(air(), repeat=True), blocks.throttle(8, 1e5), receiver)
    messages, pool = stored(flowgraph, receiver, "pdus"), receiver._pool
    flowgraph.start()
    try:
        until(lambda: pool.in_processes)
        pool._work, wanted = None, len(messages()) + 40  # from now on, decoding in this process would fail
        until(lambda: len(messages()) > wanted)
    finally:
        stop(flowgraph)
    frames = [bytes(pmt.u8vector_elements(pmt.cdr(message))) for message in messages()]
    assert (frames, receiver.faults.error) == ([FRAMES[n % 4] for n in range(len(frames))], None)


def test_a_live_receiver_that_is_behind_says_that_it_sheds(monkeypatch, capsys):
    monkeypatch.setattr("rlchest.wifi.stream.PATIENCE", -1)
    samples = np.hstack([air(), transmit_wifi([b"no FCS"] * 2)])
    flowgraph = chain(Player(samples), receiver := rlchest.wifi_receiver(live=True))
    telemetry = Tap(flowgraph, receiver, "telemetry")
    run_to_end(flowgraph)
    assert [telemetry.message(n)[0]["shed"] for n in range(6)] == [False] * 4 + [True] * 2
    assert (receiver.not_refined, capsys.readouterr().err.count("fallen behind")) == (2, 1)
