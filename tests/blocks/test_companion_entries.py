"""Holds every file in grc/ to the block that it describes."""

import ast
import inspect
import re
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace

import pmt
import pytest
import yaml
from gnuradio import gr, rlchest
from gnuradio.grc.core.Config import Config
from gnuradio.grc.core.platform import Platform
from gnuradio.grc.core.utils import epy_block_io

from rlchest.grid.estimators.table import GRID_ESTIMATORS
from rlchest.links.catalogue import PRESETS
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.recordings import RecordingWriter
from rlchest.simulation.channels.radio import Impairments
from rlchest.simulation.channels.vehicular import VEHICULAR_PROFILES
from rlchest.wifi.formats.table import RATES
from rlchest.wifi.receiver import ESTIMATORS

FOLDER = Path(__file__).parents[2] / "grc"
ENTRIES = {
    path.name.removeprefix("rlchest_").removesuffix(".block.yml"): yaml.safe_load(path.read_text())
    for path in sorted(FOLDER.glob("*.block.yml"))
}
BLOCKS = [name for name in ENTRIES if name != "link"]
FOR_SCRIPTS = {"on_report"}  # parameters that take Python functions


@pytest.fixture(scope="module")
def platform(tmp_path_factory):
    """Companion's model, with these entries and the few stock ones that it cannot do without."""
    stock, folder = Path(gr.prefix()) / "share/gnuradio/grc/blocks", tmp_path_factory.mktemp("companion")
    for name in ("options.block.yml", "stream.domain.yml", "message.domain.yml"):
        (folder / name).write_text((stock / name).read_text())
    known = {"version": gr.version(), "prefs": gr.prefs(), "install_prefix": gr.prefix()}  # later releases want more
    made = Platform(**{name: value for name, value in known.items() if name in inspect.signature(Config).parameters})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gnuradio.grc.core.Constants.CACHE_FILE", str(folder / "cache.json"), raising=False)
        patch.setenv("XDG_CACHE_HOME", str(folder))  # where later releases keep it
        made.build_library([str(folder), str(FOLDER)])
    return made


def placed(platform, name, **values):
    flowgraph = platform.make_flow_graph()
    block = flowgraph.new_block(ENTRIES[name]["id"])
    for key, value in {"id": "it", **values}.items():
        block.params[key].set_value(value)
    flowgraph.rewrite()
    block.validate()
    return block


def complaints(block):
    return [text for _, text in block.iter_error_messages() if "is not connected" not in text]


def call_of(block):
    """A Qt block's entry goes on to place its widget."""
    return ast.parse(block.templates.render("make")).body[0].value


def built(block):
    return eval(ast.unparse(call_of(block)), {"rlchest": rlchest})


def assert_same_ports(block, made):
    sides = (block.active_sinks, made.input_signature()), (block.active_sources, made.output_signature())
    for (ports, signature), side in zip(sides, ("in", "out"), strict=True):
        streams = [port for port in ports if port.domain == "stream"]
        sizes = [{"complex": 8, "float": 4, "byte": 1}[port.dtype] * port.vlen for port in streams]
        assert sizes == [signature.sizeof_stream_item(n) for n in range(signature.min_streams())]
        holder = made.__dict__.get("mailbox", made)
        registered = pmt.to_python(getattr(holder, f"message_ports_{side}")())
        assert {port.key for port in ports if port.domain == "message"} == set(registered) - {"system", "itself"}


@pytest.fixture
def needed(tmp_path):
    """The values that an entry has no default for."""
    with RecordingWriter(tmp_path / "rec", channels=4, sample_rate=2e6):
        pass
    return lambda name: {"path": str(tmp_path / "rec")} if name.startswith(("recording", "pcap", "csi")) else {}


def test_every_block_has_an_entry():
    assert set(rlchest.__all__) - {"ports", "loop_estimator"} == set(ENTRIES)


@pytest.mark.parametrize("name", BLOCKS)
def test_an_entry_builds_its_block_with_the_same_ports_and_callbacks(platform, name, needed, request):
    if "need_qt_gui" in ENTRIES[name]["flags"]:
        request.getfixturevalue("application")
    block = placed(platform, name, **needed(name))
    assert complaints(block) == []
    made = built(block)
    assert_same_ports(block, made)
    callbacks = block.templates.render("callbacks")
    for callback in callbacks:
        eval(f"made.{callback}", {"made": made})
    setters = {key for key in vars(type(made)) if key.startswith("set_")}
    assert {callback.partition("(")[0] for callback in callbacks} == setters


@pytest.mark.parametrize("name", BLOCKS)
def test_an_entry_passes_every_parameter_and_is_documented(platform, name, needed):
    entry, signature = ENTRIES[name], inspect.signature(getattr(rlchest, name))
    call = call_of(placed(platform, name, **needed(name)))
    given = signature.bind(*call.args, **{each.arg: each.value for each in call.keywords}).arguments
    assert set(given) == set(signature.parameters) - FOR_SCRIPTS
    if "impairments" in given:
        assert set(given["impairments"]) == {field.name for field in fields(Impairments)}
    for parameter in entry["parameters"]:
        assert re.search(rf"\$\{{[^}}]*\b{parameter['id']}\b", entry["templates"]["make"])
        assert parameter["dtype"]
    assert entry["asserts"]
    assert len(entry["documentation"]) > 80


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("transmitter", {"link": '"mimo-4x4"', "pdus": "True"}),
        ("transmitter", {"link": '"massive-64x50"'}),
        ("fading_channel", {"link": '"massive-64x50"'}),
        ("fading_channel", {"link": '"stbc-4x1"', "vector": "True"}),
        ("receiver", {"antennas": "9", "vector": "False", "symbols": "True", "estimator": "lmmse"}),
        ("demapper", {"link": '"siso"', "symbols": "True"}),
        ("error_counter", {"stream": "True"}),
        ("wifi_receiver", {"antennas": "3", "symbols": "True", "bandwidth": "10e6"}),
        ("wifi_receiver", {"antennas": "9"}),
        ("wifi_receiver", {"csi": "True", "transmitters": "02:00:00:00:00:01", "coherent": "True", "measure": "True"}),
        ("wifi_transmitter", {"rate": "MCS12", "short_guard": "True"}),
        ("vehicular_channel", {"tx_antennas": "2", "rx_antennas": "9"}),
    ],
    ids=str,
)
def test_ports_follow_the_link_and_the_options(platform, name, values):
    block = placed(platform, name, **values)
    assert complaints(block) == []
    assert_same_ports(block, built(block))


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("demapper", {"link": '"alamouti-2x1"'}, "family == 'flat'"),
        ("receiver", {"estimator": "psam-fft"}, "estimators"),
        ("synchroniser", {"sample_rate": "-1"}, "sample_rate >= 0"),
        ("wifi_receiver", {"coherent": "True"}, "csi or not"),
        ("link", {"source": "mimo-2x5"}, "did you mean"),
        ("link", {"changes": "dict(blocks=0)"}, "blocks must be"),
        ("link", {"tx_antennas": "-1"}, "tx_antennas must be"),
        ("link", {"estimator": "psam-fft"}, "unknown estimator"),
    ],
    ids=str,
)
def test_companion_marks_a_bad_value(platform, name, values, words):
    assert words in " ".join(complaints(placed(platform, name, **values)))


def test_the_lists_of_presets_and_estimators_are_whole():
    def options(name, key):
        return next(each["options"] for each in ENTRIES[name]["parameters"] if each["id"] == key)

    assert options("link", "source") == list(PRESETS)
    estimators = {name for preset in PRESETS for name in rlchest.link(preset).estimators}
    assert set(options("receiver", "estimator")) == set(options("link", "estimator")) == {"", *estimators}
    assert set(options("link", "modulation")) == {"", *CONSTELLATIONS}
    assert set(options("wifi_receiver", "estimator")) == set(ESTIMATORS)
    assert set(options("grid_refiner", "estimator")) == {"", *rlchest.link("ofdm-2x2").estimators}
    assert options("ofdm_equaliser", "estimator") == list(GRID_ESTIMATORS)
    for each in (each for entry in ENTRIES.values() for each in entry["parameters"] if "option_labels" in each):
        assert len(each["option_labels"]) == len(each["options"]), each["id"]
    assert options("wifi_transmitter", "rate") == [rate.name for rate in RATES.values()]
    assert options("vehicular_channel", "profile") == list(VEHICULAR_PROFILES)


def links_of(block):
    """The link that Companion holds while editing, and the one in the program that it generates."""
    assert complaints(block) == []
    names = {"rlchest": rlchest, "self": SimpleNamespace()}
    exec(block.templates.render("var_make"), names)
    return block.parent.namespace[block.name], names[block.name]


@pytest.mark.parametrize(
    ("source", "typed"),
    [
        ("massive-64x50", {}),
        ("mimo-2x4", {"tx_antennas": 3, "rx_antennas": 5, "pilot_slots": 12, "estimator": "rl-subblock"}),
        ("ofdm-2x2", {"modulation": "16qam", "code_rate": "1/3", "symbol_rate": 250e3}),
        ("alamouti-2x1", {"pilot_spacing": 16}),
    ],
)
def test_the_link_takes_its_typed_fields_and_leaves_the_rest_to_the_preset(platform, source, typed):
    block = placed(platform, "link", source=source, **{key: str(value) for key, value in typed.items()})
    assert links_of(block) == (rlchest.link(source, **typed),) * 2


def test_changes_override_typed_fields_and_an_expression_of_zero_is_the_presets(platform):
    block = placed(platform, "link", rx_antennas="3", tx_antennas="1 - 1", changes="dict(rx_antennas=2)")
    assert links_of(block) == (rlchest.link("mimo-2x2"),) * 2


def test_a_link_saved_before_the_typed_fields_means_the_same(platform):
    flowgraph = platform.make_flow_graph()
    flowgraph.import_data(platform.parse_flow_graph(str(FOLDER.parent / "tests" / "fixtures" / "link-block-1.grc")))
    flowgraph.rewrite()
    flowgraph.validate()
    wanted = rlchest.link("mimo-4x4", rx_antennas=6, modulation="bpsk", estimator="em")
    assert links_of(flowgraph.get_block("link")) == (wanted, wanted)


def test_the_documented_estimator_works_as_a_python_block():
    found = epy_block_io.extract((FOLDER.parent / "examples" / "own_estimator.py").read_text())
    assert {port[0] for port in found.sinks} == {"apps", "verdicts"}
    assert [port[0] for port in found.sources] == ["estimates"]
