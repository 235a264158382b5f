import numpy as np
import pytest
from gnuradio import blocks, gr, rlchest

from blocks.wiring import CAPACITY, SMALL, Player, air, collected, run_to_end, sinks, stop, until
from rlchest import InputError
from rlchest.flowgraphs.running import chain
from rlchest.recordings import open_recording


@pytest.fixture
def recorded(tmp_path):
    run_to_end(chain(Player(air(2)), rlchest.recording_sink(tmp_path / "rec", SMALL)))
    return tmp_path / "rec"


def test_what_is_recorded_plays_back_and_repeats(recorded):
    source = rlchest.recording_source(recorded, SMALL.replace(estimator="ls", passes=2))
    flowgraph = chain(source, blocks.null_sink(8))
    made = sinks(flowgraph, source)
    run_to_end(flowgraph)
    np.testing.assert_array_equal(collected(made), air(2))

    sink, source = blocks.vector_sink_c(4), rlchest.recording_source(recorded, SMALL, repeat=True, vector=True)
    flowgraph = gr.top_block()
    flowgraph.connect(source, blocks.head(32, 3 * air(2).shape[1]), sink)
    run_to_end(flowgraph)
    np.testing.assert_array_equal(np.reshape(sink.data(), (-1, 4)).T, np.tile(air(2), 3))


def test_a_transmitters_bursts_are_annotated(tmp_path):
    sink = rlchest.recording_sink(tmp_path / "tx", SMALL, antennas=2)
    run_to_end(chain(blocks.vector_source_b([0] * 3 * CAPACITY), rlchest.transmitter(SMALL), sink), 500)
    burst = SMALL.waveform.burst_samples
    with open_recording([tmp_path / "tx"]) as recording:
        assert [each[:2] for each in recording.annotations] == [(n * burst, burst) for n in range(3)]
        assert recording.link == SMALL.to_dict()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"link": "mimo-2x4"}, "blocks = 4, not 20"),
        ({"link": "alamouti-2x1", "antennas": 4}, "family = flat, not stbc"),
        ({"link": SMALL.replace(symbol_rate=1.5e6)}, "2000000 samples a second"),
        ({"link": SMALL.replace(rx_antennas=2)}, "4 antennas, not 2"),
    ],
)
def test_a_recording_that_does_not_fit_is_refused(recorded, arguments, words):
    with pytest.raises(InputError, match=words):
        rlchest.recording_source(recorded, **arguments)


def test_parameters_win_over_the_header_and_a_name_gives_the_format(recorded, capsys):
    stored = recorded.with_suffix(".sigmf-data").read_bytes()
    (named := recorded.with_name("g_915M_3000k.complex32s")).write_bytes(stored)
    for path, datatype, said in [(recorded, "ci16", "the format ci16_le is used"), (named, "", "3000000 samples/s")]:
        sink = blocks.vector_sink_c()
        run_to_end(chain(rlchest.recording_source(path, SMALL, 3e6, antennas=1, datatype=datatype), sink))
        assert np.array_equal(np.complex64(sink.data()).view(np.float32) * 32768, np.frombuffer(stored, "<i2"))
        assert said in capsys.readouterr().err


def test_a_stopped_flowgraph_keeps_its_recording_and_a_restart_does_not_replace_it(tmp_path):
    sink = rlchest.recording_sink(tmp_path / "live", SMALL, antennas=1)
    flowgraph = gr.top_block()
    flowgraph.connect(blocks.null_source(8), blocks.throttle(8, 1e6), sink)
    flowgraph.start()
    until(lambda: sink.samples_written)
    stop(flowgraph)
    run_to_end(flowgraph)
    assert "make a new sink" in str(sink.faults.error)
    with open_recording([tmp_path / "live"]) as recording:
        assert recording.samples == sink.samples_written


def test_a_run_without_samples_leaves_the_old_recording(recorded):
    run_to_end(chain(Player(np.zeros((4, 0), np.complex64)), rlchest.recording_sink(recorded, SMALL)))
    with open_recording([recorded]) as recording:
        assert recording.samples == air(2).shape[1]
    assert len(list(recorded.parent.iterdir())) == 2


def test_a_place_that_cannot_be_written_ends_the_flowgraph(tmp_path):
    sink = rlchest.recording_sink(tmp_path / "absent" / "rec", SMALL, antennas=1)
    run_to_end(chain(blocks.null_source(8), sink))
    assert "there is no folder" in str(sink.faults.error)
