import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rlchest import InputError, load_link
from rlchest.links.catalogue import PRESETS, to_toml

TEXT = 'preset = "mimo-2x2"  # naïve\nmodulation = "16qam"\npilot_slots = 16\n'
STORED = json.loads((Path(__file__).parents[1] / "fixtures" / "presets-1.json").read_text())


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_comes_back_from_its_file_and_its_dictionary(tmp_path, name):
    link = load_link(name)
    (tmp_path / "link.toml").write_text(to_toml(link))
    assert load_link(tmp_path / "link.toml") == load_link(json.loads(json.dumps(link.to_dict()))) == link


@pytest.mark.parametrize("name", STORED)
def test_presets_still_mean_what_stored_links_say(name):
    assert load_link(STORED[name]) == load_link(name)


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.upper().encode(),
        b'Preset = " MIMO_2x2"\nModulation = "16-QAM"\npilot-slots = "16"',
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, raw):
    (tmp_path / "mine.toml").write_bytes(raw)
    link = load_link(tmp_path / "mine.toml")
    assert link == load_link("mimo-2x2", modulation="16qam", pilot_slots=16)
    assert link.name == "mine"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pilot_slot = 8", "did you mean 'pilot_slots'"),
        ('modulation = "qpks"', "did you mean 'qpsk'"),
        ("pilot_slots = 2", "at least 3"),
        ("blocks = 2.5", "whole number"),
        ("blocks = true", "whole number"),
        ("symbol_rate = nan", "a number"),
        ("blocks = 1\nBLOCKS = 2", "twice"),
        ("tx_antennas = 1000", "1 to 128"),
        ("block_slots = 4096\nblocks = 256", "lower blocks"),
        ('estimator = "rl-subblock"\nblock_slots = 100', "must divide"),
        ("blocks = ", "not TOML"),
        ("", "is empty"),
        pytest.param("#" * 70000, "too large", id="huge"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        load_link(tmp_path / "bad.toml")


def test_an_unknown_preset_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean 'mimo-4x4'"):
        load_link("mimo-4x44")


@pytest.mark.parametrize("preset", ["mimo-2x4", "alamouti-2x1", "ofdm-2x2"])
@given(st.data(), st.one_of(st.integers(-2, 300), st.floats(), st.text(max_size=4), st.none(), st.booleans()))
def test_any_change_gives_a_link_or_a_clear_error(preset, choices, value):
    link = load_link(preset)
    key = choices.draw(st.sampled_from(list(link.to_dict())[2:]))
    try:
        outcome = link.replace(**{key: value})
    except InputError as error:
        outcome = error
    assert "\n" not in str(outcome) if isinstance(outcome, InputError) else load_link(outcome.to_dict()) == outcome


def unchanged(observation):
    return observation.channel


def test_an_own_estimator_stays_until_a_named_one_is_set_and_is_never_stored():
    plain = load_link("mimo-2x4")
    for link in (load_link("mimo-2x4", estimator=unchanged), load_link(plain, estimator=unchanged)):
        assert link.replace(passes=2).own_estimator is unchanged
        assert link.estimator_name == "unchanged"
        assert link != plain == link.replace(estimator=plain.estimator)
        assert (link.to_dict(), to_toml(link)) == (plain.to_dict(), to_toml(plain))
    plain.replace(estimator="perfect").replace(estimator=unchanged).require_real_estimator()
    with pytest.raises(InputError, match="unknown link key 'own_estimator'"):
        load_link({"own_estimator": "os:getcwd"})
    with pytest.raises(InputError, match="stbc links take no estimator of your own"):
        load_link("alamouti-2x1", estimator=unchanged)
