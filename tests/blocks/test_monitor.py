"""The Wi-Fi monitor: its model alone, and its widget without a display."""

import subprocess
import sys

import numpy as np
import pytest
from gnuradio import rlchest

from blocks.stations import FIRST, SECOND, air
from blocks.wiring import Player, run_to_end
from rlchest.blocks.base.messages import Fields, pdu
from rlchest.blocks.wifi.monitor.model import MAX_PACKETS, MAX_RESPONSES, TABLE, MonitorModel
from rlchest.flowgraphs.running import chain


def watched(*ports):
    receiver, monitor = rlchest.wifi_receiver(csi=True, measure=True), rlchest.wifi_monitor()
    flowgraph = chain(Player(air()), receiver)
    for port in ports:
        flowgraph.msg_connect(receiver, port, monitor, port)
    run_to_end(flowgraph)
    assert monitor.faults.error is None
    monitor.widget.refresh()
    return monitor


def column(widget, name):
    return [widget.rows.index(row, list(TABLE).index(name)).data() for row in range(widget.rows.rowCount())]


@pytest.mark.parametrize("ports", [("telemetry", "csi"), ("telemetry",)], ids=" ".join)
def test_it_shows_every_packet_and_each_channel_once(application, ports):
    widget = watched(*ports).widget
    assert column(widget, "transmitter") == ["", FIRST, SECOND, FIRST]
    assert (widget.status.text(), widget.waterfall.title[:3] == "CSI") == ("3 of 4 packets decoded", "csi" in ports)
    assert np.isfinite(widget.waterfall.amplitude_db).sum(axis=1)[:4].tolist() == [52, 52, 52, 0]
    assert np.nanmedian(widget.waterfall.amplitude_db) == pytest.approx(-11.2, abs=0.5)
    assert not widget.grab().isNull()


def test_the_text_box_and_the_callback_both_filter(application):
    from PyQt5.QtTest import QTest

    widget = (monitor := watched("telemetry", "csi")).widget
    QTest.keyClicks(widget.address, "00-02")
    widget.refresh()
    assert column(widget, "number") == ["1"]
    monitor.set_address(FIRST)
    widget.refresh()
    assert (widget.address.text(), column(widget, "number")) == (FIRST, ["2", "0"])
    assert np.isfinite(widget.waterfall.amplitude_db).any(axis=1).sum() == 2


def test_a_selected_packet_is_held(application):
    widget = (monitor := watched("telemetry")).widget
    widget.table.selectRow(2)
    monitor.hear(pdu({"number": 4, "outcome": "cut"}))
    widget.refresh()
    assert widget.constellation.title.startswith("Packet 1: decoded, EVM")
    widget.hold.setChecked(False)
    widget.refresh()
    assert (widget.constellation.title, widget.hold.isChecked()) == ("Packet 4: cut", False)


def test_markup_stays_text_and_wild_numbers_are_drawn(application):
    monitor, wild = rlchest.wifi_monitor(), np.array([np.nan, np.inf, 0, 1e30], np.complex64)
    monitor.hear(pdu({"outcome": "decoded", "cause": "<b>$x$</b>\n", "symbols": wild}, wild.reshape(4, 1, 1)))
    monitor.hear(pdu({"outcome": "decoded", "cause": "a\x1bb", "symbols": wild, "snr_db": np.nan}))
    monitor.widget.refresh()
    assert column(monitor.widget, "cause") == ["a?b", "<b>$x$</b>"]
    assert not monitor.widget.grab().isNull()


def test_memory_is_bounded_and_other_traffic_does_not_push_out_the_wanted():
    model = MonitorModel(FIRST)
    for sender in [FIRST] + [SECOND] * 2 * MAX_PACKETS:
        model.add_telemetry(Fields({"outcome": "decoded", "transmitter": sender, "data": np.ones((53, 1, 1))}, "", ""))
    assert len(model.view().packets) == 1
    model.set_address("")
    assert (len(model.view().packets), len(model.view().responses)) == (MAX_PACKETS, MAX_RESPONSES)


@pytest.mark.parametrize(
    ("before", "words"), [("sys.modules['PyQt5'] = None", "needs PyQt5"), ("", "needs a QApplication")]
)
def test_what_it_lacks_is_named(application, before, words):
    script = (
        f"import sys\nfrom gnuradio.rlchest import wifi_monitor\nassert 'PyQt5' not in sys.modules\n{before}\n"
        "wifi_monitor()"
    )
    assert words in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
