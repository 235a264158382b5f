"""The receiver's measurements, and the sinks that store them."""

import os

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, rlchest

from blocks.stations import FIRST, SECOND, air, messages
from blocks.wiring import Player, Sender, Tap, run_to_end, stop, until
from pcaps import tshark
from rlchest import InputError, receive_wifi
from rlchest.blocks.base.messages import Fields, pdu
from rlchest.blocks.wifi.messages import MAX_SYMBOLS, csi_of
from rlchest.flowgraphs.running import chain
from rlchest.sensing.csi_file import load_csi


def fed(sink, sent):
    flowgraph = gr.top_block()
    flowgraph.msg_connect(Sender(sent), "out", sink, "csi")
    return flowgraph


def changed(message, **changes):
    entries = {**Fields.of_pdu(message, "csi"), **changes}
    return pdu(entries, entries.pop("data"))


def test_the_file_has_the_librarys_csi_on_the_radios_clock(tmp_path):
    stamp = 0, pmt.intern("rx_time"), pmt.make_tuple(pmt.from_uint64(7), pmt.from_double(0.5))
    source = blocks.vector_source_c(air()[0].tolist(), tags=[gr.tag_utils.python_to_tag(stamp)])
    receiver = rlchest.wifi_receiver(frequency=2.437e9, csi=True, transmitters=FIRST, coherent=True)
    flowgraph = chain(source, receiver)
    flowgraph.msg_connect(receiver, "csi", rlchest.csi_sink(tmp_path / "out.h5", every_symbol=True), "csi")
    telemetry = Tap(flowgraph, receiver, "telemetry")
    run_to_end(flowgraph)

    wanted = [each.csi for each in receive_wifi(air(), csi=True, transmitters=FIRST, coherent=True) if each.csi]
    found = load_csi(tmp_path / "out.h5", symbols=True)
    assert (found["transmitter"].tolist(), found["coherent"]) == ([FIRST] * 2, True)
    assert found["time"].tolist() == telemetry.column("time")[found["number"]].tolist()
    assert found["centre_frequency"].tolist() == [2.437e9] * 2
    assert np.allclose(found["symbols/time"] - 7.5, np.concatenate([each.times for each in wanted]), 0, 1e-9)
    assert np.allclose(found["symbols/channel"], np.concatenate([each.channel for each in wanted]), atol=1e-5)


def test_only_gr_ieee802_11s_entry_has_another_scale():
    frame, telemetry, csi = (Fields.of_pdu(each[0], "") for each in messages().values())
    level = abs(csi_of(csi).mean).mean()
    assert np.median(abs(telemetry["data"])) == pytest.approx(level, rel=0.02)
    assert abs(frame["csi"]).mean() == pytest.approx(8 * level, rel=0.02)


def test_measure_adds_to_the_telemetry_and_changes_nothing_else():
    plain, measured = ([Fields.of_pdu(m, "") for m in messages(on)["telemetry"]] for on in (False, True))
    assert [each.get("transmitter") for each in plain] == [FIRST, SECOND, FIRST, None]
    assert set(measured[0]) - set(plain[0]) == {"evm_db", "symbols"}
    assert [each["outcome"] for each in measured] == ["decoded"] * 3 + ["failed"]
    assert (len(measured[0]["symbols"]), measured[3]["cause"]) == (MAX_SYMBOLS, "a stronger signal overlaps it")
    assert list(map(pmt.serialize_str, messages(False)["pdus"])) == list(map(pmt.serialize_str, messages()["pdus"]))


def test_options_of_csi_need_it():
    with pytest.raises(InputError, match="only to CSI"):
        rlchest.wifi_receiver(coherent=True)
    with pytest.raises(InputError, match="not a MAC address"):
        rlchest.wifi_receiver(csi=True, transmitters="02:00")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (None, "is not a PDU"),
        ({"time": None}, "has no 'time'"),
        ({"error": np.zeros(3, np.float32)}, "'error' shaped"),
        ({"frequencies": np.zeros(52)}, "not 802.11's subcarriers"),
        ({"frequencies": np.r_[-26:0, 1:27] * 156250.0}, "tone spacing"),
        ({"coherent": True}, "coherent"),
        ({"transmitter": "é"}, "cannot hold"),
        ({"snr_db": "high"}, "no float"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_gives_one_line_and_costs_no_row_or_older_file(tmp_path, capsys, changes, words):
    (path := tmp_path / "out.h5").write_bytes(b"older")
    good = messages()["csi"][0]
    run_to_end(fed(rlchest.csi_sink(path), [good, changed(good, **changes) if changes else pmt.PMT_T]))
    fault, place = capsys.readouterr().err.splitlines()
    assert words in fault
    assert "out.partial.h5" in place
    assert (path.read_bytes(), len(load_csi(tmp_path / "out.partial.h5")["time"])) == (b"older", 1)


def test_a_sink_leaves_no_empty_file_and_goes_on_in_later_runs(tmp_path):
    sent = []
    flowgraph = fed(rlchest.csi_sink(tmp_path / "out.h5"), sent)
    run_to_end(flowgraph)
    assert not list(tmp_path.iterdir())
    sent += messages()["csi"]
    for _ in range(2):
        run_to_end(flowgraph)
    assert load_csi(tmp_path / "out.h5")["number"].tolist() == [0, 1, 2] * 2


def test_a_run_that_ends_after_a_lock_replaces_an_older_file(tmp_path):
    (path := tmp_path / "out.h5").write_bytes(b"older")
    flowgraph, sink = gr.top_block(), rlchest.csi_sink(path)
    flowgraph.msg_connect(blocks.message_strobe(messages()["csi"][0], 5), "strobe", sink, "csi")
    flowgraph.start()
    until(lambda: sink.packets)
    flowgraph.lock()
    flowgraph.unlock()
    until(lambda before=sink.packets: sink.packets > before)
    assert path.read_bytes() == b"older"
    sink.mailbox.post("system", pmt.cons(pmt.intern("done"), pmt.from_long(1)))
    until(lambda: not sink.mailbox.running)
    stop(flowgraph)
    assert (list(tmp_path.iterdir()), len(load_csi(path)["time"])) == ([path], sink.packets)


def test_a_place_that_cannot_hold_the_file_is_refused_at_once(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    for name, words in (("fifo", "regular file"), ("absent/out.h5", "no folder")):
        with pytest.raises(InputError, match=words):
            rlchest.csi_sink(tmp_path / name)


def test_the_pcap_has_the_noise_level(tmp_path):
    flowgraph = chain(Player(air()), receiver := rlchest.wifi_receiver())
    flowgraph.msg_connect(receiver, "pdus", rlchest.pcap_sink(tmp_path / "out.pcap"), "pdus")
    run_to_end(flowgraph)
    levels = [int(level) for (level,) in tshark(tmp_path / "out.pcap", "radiotap.dbm_antnoise")]
    assert levels == pytest.approx([-40] * 3, abs=2)
