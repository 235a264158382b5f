"""Compiles every flowgraph in examples/, and runs those that need no radio."""

import os
import re
import runpy
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from gnuradio import blocks, rlchest

from blocks.wiring import await_end, run_to_end, stop, until
from pcaps import frames_in
from rlchest import transmit_wifi
from rlchest.flowgraphs.running import chain

ROOT = Path(__file__).parents[2]
EXAMPLES = {path.stem: yaml.safe_load(path.read_text()) for path in sorted((ROOT / "examples").glob("*.grc"))}
DATA = np.random.default_rng(0).bytes(5000)

# Shows the window until every counter and monitor has seen some frames, then moves every slider.
DRIVE_QT = """
import runpy, sys, time
from PyQt5 import Qt
application = Qt.QApplication([])
flowgraph = runpy.run_path(sys.argv[1])[sys.argv[2]]()
ours = [block for block in vars(flowgraph).values() if "faults" in getattr(block, "__dict__", ())]
counters = [block for block in ours if hasattr(block, "frames_lost")]
monitors = [block.model for block in ours if hasattr(block, "widget")]
def counts():
    return [(c.frames, c.frames - c.frames_lost) for c in counters] + [(m.packets, m.decoded) for m in monitors]
def wait_for_frames(count):
    while any(seen < count for seen, _ in counts()) and not any(block.faults.error for block in ours):
        application.processEvents()
        time.sleep(0.02)
flowgraph.start()
flowgraph.show()
wait_for_frames(3)
for slider in flowgraph.findChildren(Qt.QSlider):
    slider.setValue(slider.maximum())
wait_for_frames(6)
flowgraph.stop()
flowgraph.wait()
assert not any(block.faults.error for block in ours)
assert any(decoded for _, decoded in counts())
print("decoded")
"""


def kind(name):
    if any(block["id"].startswith(("uhd_", "soapy_")) for block in EXAMPLES[name]["blocks"]):
        return "radio"
    if EXAMPLES[name]["options"]["parameters"].get("generate_options", "qt_gui") == "qt_gui":
        return "qt"
    return (
        "own test"
        if name in ("self_check", "replay", "wifi_replay", "zmq_tx", "zmq_rx", "ofdm_equaliser", "udp_echo")
        else "headless"
    )


def of_kind(wanted):
    return [name for name in EXAMPLES if kind(name) == wanted]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    environment = {**os.environ, "HOME": str(folder), "GRC_BLOCKS_PATH": str(ROOT / "grc")}
    paths = [ROOT / "examples" / f"{name}.grc" for name in EXAMPLES]
    command = [sys.executable, shutil.which("grcc"), "-o", folder, *paths]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return folder


def loaded(compiled, name, **parameters):
    return runpy.run_path(str(compiled / f"{name}.py"))[name](**parameters)


@pytest.mark.parametrize("name", EXAMPLES)
def test_grcc_compiles_it(compiled, name):
    source = (compiled / f"{name}.py").read_text()
    compile(source, name, "exec")
    assert "rlchest." in source


def test_the_self_check_passes_and_can_fail(compiled, capsys):
    script = runpy.run_path(str(compiled / "self_check.py"))
    flowgraph = script["self_check"]()
    run_to_end(flowgraph)
    script["snippets_main_after_stop"](flowgraph)
    assert "self-check passed" in capsys.readouterr().out

    flowgraph = script["self_check"]()
    flowgraph.channel.set_snr(-20)
    run_to_end(flowgraph)
    with pytest.raises(SystemExit, match="FAILED"):
        script["snippets_main_after_stop"](flowgraph)


@pytest.mark.parametrize("name", of_kind("headless"))
def test_a_headless_example_ends_by_itself_with_frames_decoded(compiled, name):
    flowgraph = loaded(compiled, name)
    ours = [block for block in vars(flowgraph).values() if "faults" in getattr(block, "__dict__", ())]
    run_to_end(flowgraph)
    assert [block.faults.error for block in ours] == [None] * len(ours)
    assert any(block.frames > block.frames_lost for block in ours if isinstance(block, rlchest.error_counter))


@pytest.mark.parametrize("name", of_kind("qt"))
def test_a_qt_example_runs_offscreen(compiled, name):
    environment = {**os.environ, "QT_QPA_PLATFORM": "offscreen", "XDG_CONFIG_HOME": str(compiled)}
    command = [sys.executable, "-c", DRIVE_QT, compiled / f"{name}.py", name]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert "decoded" in result.stdout, result.stderr
    assert ":error:" not in result.stdout + result.stderr


def test_the_equaliser_example_delivers_the_packets_both_ways(compiled, capsys):
    script = runpy.run_path(str(compiled / "ofdm_equaliser.py"))
    flowgraph = script["ofdm_equaliser"](packets=12, snr=30)
    run_to_end(flowgraph)
    script["snippets_main_after_stop"](flowgraph)
    assert re.search(r"delivered (11|12) and the data-aided one \1", capsys.readouterr().out)


def test_replay_decodes_a_recording_of_any_link(compiled, tmp_path):
    link, source = "mimo-2x2", blocks.vector_source_b(list(DATA))
    row = rlchest.transmitter(link), rlchest.fading_channel(link, snr=20), rlchest.recording_sink(tmp_path / "r", link)
    run_to_end(chain(source, *row))
    run_to_end(loaded(compiled, "replay", recording=str(tmp_path / "r"), output=str(tmp_path / "out"), preset=link))
    assert (tmp_path / "out").read_bytes() == DATA


def test_udp_datagrams_cross_the_link_whole(compiled):
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        address = probe.getsockname()
    flowgraph = loaded(compiled, "udp_echo", port=address[1])
    flowgraph.start()
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.bind(("127.0.0.1", 0))
            client.settimeout(60)
            for size in (1, 1500, 5000):
                client.sendto(DATA[:size], address)
                assert client.recv(65536) == DATA[:size]
    finally:
        stop(flowgraph)


def test_wifi_replay_writes_a_pcap(compiled, tmp_path):
    recording, output = str(tmp_path / "r.cf32"), str(tmp_path / "out.pcap")
    transmit_wifi([DATA[:50], DATA[:90]], 24, 10e6, 25e6, append_fcs=True).tofile(recording)
    run_to_end(loaded(compiled, "wifi_replay", recording=recording, output=output, bandwidth=10e6, rate=25e6))
    assert [frame[:-4] for frame in frames_in(output)] == [DATA[:50], DATA[:90]]


def test_a_file_crosses_the_zeromq_pair(compiled, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    (tmp_path / "in").write_bytes(DATA)
    sender = loaded(compiled, "zmq_tx", address=address, path=str(tmp_path / "in"))
    receiver = loaded(compiled, "zmq_rx", address=address, output=str(tmp_path / "out"))
    receiver.start()
    sender.start()
    try:
        await_end(sender)
        until(lambda: (tmp_path / "out").stat().st_size == len(DATA))
    finally:
        stop(receiver)
    assert (tmp_path / "out").read_bytes() == DATA
