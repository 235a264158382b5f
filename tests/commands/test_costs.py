"""A small input must not take long, or much memory."""

import json
import tracemalloc
from pathlib import Path

import pytest

from rlchest.cli.options.link import DEFAULT_MAX_COST
from rlchest.links.catalogue import PRESETS, load_link
from rlchest.links.cost import frame_cost


def store(link):
    meta = json.loads(Path("heard.sigmf-meta").read_text())
    meta["global"]["rlchest:link"] = link.to_dict()
    Path("heard.sigmf-meta").write_text(json.dumps(meta))


@pytest.mark.parametrize("preset", PRESETS)
def test_no_preset_is_over_the_limit_with_any_estimator(preset):
    link = load_link(preset)
    names = [name for name in link.estimators if name != "em-single" or link.multi_user]
    assert max(frame_cost(link.replace(estimator=name)) for name in names) < DEFAULT_MAX_COST


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("ofdm-2x2", {"resource_blocks": 110, "tx_antennas": 8, "detector": "map"}),
        ("mimo-4x4", {"modulation": "16qam", "detector": "map", "blocks": 256}),
        ("massive-64x64", {"estimator": "rl-subblock", "subblock_slots": 864, "backup_samples": 256}),
    ],
)
def test_a_costly_link_in_a_recording_is_refused_at_once(preset, changes, run, sent):
    store(load_link(preset, **changes))
    said = run("rx heard -o got", status=2).err
    assert (said.count("\n"), "--max-cost" in said, Path("got").exists()) == (1, True, False)


def test_the_limit_yields_to_the_users_own_flags(run, sent):
    store(costly := load_link("mimo-2x4", passes=32, revisits=32, iterations=64))
    line = f"rx heard -o got --threads 1 --max-cost {frame_cost(costly) / 2}"
    run(line, status=2)
    for cure in ("--link mimo-2x4", "--set passes=1 --set revisits=1", "--max-cost 100"):
        run(f"{line} {cure}")
        assert Path("got").read_bytes() == sent


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("rx short -o got --rate 2e9 --threads 1", 1),
        ("wifi short -o got --rate 2e9 --bandwidth 5e6", 1),
        ("channel short -o /dev/null --output-rate 2e9", 0),
    ],
)
def test_a_high_sample_rate_takes_little_memory(line, status, run):
    Path("file").write_bytes(bytes(1000))
    run("tx file -o short --link siso")
    run(line.replace("2e9", "6e6"), status=status)  # loads the kernels
    tracemalloc.start()
    try:
        run(line, status=status)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6  # one burst at that rate is 85 MB
