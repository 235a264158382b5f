import io
import json
import os
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from rlchest.errors import InputError
from rlchest.recordings import json_stream, open_recording
from rlchest.recordings.limits import MAX_ARCHIVE_MEMBERS, MAX_METADATA_BYTES

WIDE = [f"c{kind}_{order}" for kind in ("f32", "f64", "i16", "i32", "u16", "u32") for order in ("le", "be")]


@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_every_complex_datatype(datatype, signal, pair, load):
    kind, bits = datatype[1], int(datatype[2:4])
    parts = signal.T.copy().view(np.float32).astype(float)
    if kind != "f":
        parts = (parts + (kind == "u")) * 2 ** (bits - 1)
    pair("rec", signal, datatype=datatype)
    parts.astype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}").tofile("rec.sigmf-data")
    samples, recording = load("rec")
    assert_array_equal(samples, signal)
    assert (recording.datatype, recording.sample_rate, recording.notes) == (datatype, 2e6, [])


@pytest.mark.parametrize(
    "name",
    [
        "gnuradio_sink_cf32.sigmf-meta",
        "maia_ci16.sigmf-meta",
        "rtlsdr_cu8.sigmf-meta",
        "renew_8ch_ci16.sigmf",
    ],
)
def test_files_of_other_tools_read_as_the_sigmf_package_reads_them(name, data, load):
    theirs = sigmf.sigmffile.fromfile(str(data / "sigmf" / name))
    samples, recording = load(data / "sigmf" / name, step=40_000)
    assert_array_equal(samples.T.ravel(), theirs.read_samples().ravel())
    assert recording.sample_rate == theirs.get_global_field("core:sample_rate")
    assert [start for start, _, _ in recording.annotations] == [
        entry["core:sample_start"] for entry in theirs.get_annotations()
    ]


def test_real_samples_are_described_but_not_read(data):
    with open_recording([data / "sigmf" / "logo_ri16_2ch"]) as recording:
        assert (recording.channels, recording.samples, recording.datatype) == (2, 50_000, "ri16_le")
        with pytest.raises(InputError, match=r"real samples.*--format ci16_le"):
            recording.read(10)


@pytest.mark.parametrize("name", ["a.1", "a.1.sigmf-meta", "a.1.sigmf-data", "a.1.sigmf-", "a.1.sigmf", "."])
def test_any_name_of_a_pair(name, signal, pair, load):
    pair("a.1", signal)
    assert_array_equal(load(name)[0], signal)


def test_a_base_name_that_is_also_another_file(signal, pair, load):
    pair("photo", signal)
    Path("photo").write_bytes(b"what was sent")
    assert_array_equal(load("photo")[0], signal)


@pytest.mark.parametrize("offset", [0, 5000])
def test_header_and_trailing_bytes(offset, signal, pair, load):
    captures = [
        {"core:sample_start": offset, "core:header_bytes": 5, "core:frequency": 1e9},
        {"core:sample_start": offset + 100, "core:frequency": 2e9},
        {"core:sample_start": offset + 300, "core:header_bytes": 3},
    ]
    annotations = [{"core:sample_start": offset + 7, "core:sample_count": 2, "core:label": "a"}, {}, 3]
    pair("rec", signal[:, :1], captures, annotations, dataset="x.dat", trailing_bytes=30, offset=offset)
    Path("x.dat").write_bytes(b"12345" + signal.T[:300].tobytes() + b"123" + signal.T[300:].tobytes() + bytes(30))
    samples, recording = load("rec")
    assert_array_equal(samples, signal)
    assert (recording.annotations, recording.frequency) == ([(7, 2, "a")], 1e9)
    assert ["retuned" in note for note in recording.notes] == [True]


BENT = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "latin-1": lambda text: text.replace('"global": {', '"global": {"core:author": "Zoë",').encode("latin-1"),
    "capitals": lambda text: text.upper().encode(),
    "no namespace": lambda text: text.replace("core:", "").encode(),
    "no byte order": lambda text: text.replace("cf32_le", "cf32").encode(),
    "quoted numbers": lambda text: text.replace(": 3", ': "3"').replace("2000000.0", '"2e6"').encode(),
    "fractional count": lambda text: text.replace(": 3", ": 3.0").encode(),
    "null lists": lambda text: text.replace("[]", "null").encode(),
    "global alone": lambda text: json.dumps({"global": json.loads(text)["global"]}).encode(),
    "sorted keys": lambda text: json.dumps(json.loads(text), sort_keys=True).encode(),
    "renamed dataset": lambda text: text.replace('"global": {', '"global": {"core:dataset": "old",').encode(),
    "cut annotations": lambda text: text[:-3].encode(),
}


@pytest.mark.parametrize("bend", BENT)
def test_harmless_departures_from_the_specification(bend, signal, pair, load):
    meta = pair("rec", signal)
    meta.write_bytes(BENT[bend](meta.read_text()))
    samples, recording = load("rec")
    assert_array_equal(samples, signal)
    assert recording.sample_rate == 2e6


@pytest.mark.parametrize(
    ("core", "message"),
    [
        ({"datatype": "cf23"}, "did you mean"),
        ({"datatype": None}, "give --format"),
        *[({"num_channels": bad}, "1 to 256") for bad in (0, -1, 2.5, 257, 10**400, True, "two", [2])],
        *[({"trailing_bytes": bad}, "whole number") for bad in (-1, float("nan"), "x")],
    ],
)
def test_unusable_fields_are_named(core, message, signal, pair):
    with pytest.raises(InputError, match=message):
        open_recording([pair("rec", signal, **core)])


def test_flags_supply_what_the_metadata_lacks_and_win_over_what_it_says(signal, pair, load):
    pair("bare", signal, datatype=None, num_channels=None, sample_rate=0)
    samples, recording = load("bare", datatype="cf32", channels=3)
    assert_array_equal(samples, signal)
    assert recording.sample_rate is None
    assert "give --rate" in recording.notes[0]

    pair("full", signal)
    recording = load("full", datatype="fc32", channels=3, sample_rate=1e6)[1]
    assert recording.sample_rate == 1e6
    assert "says 2000000" in recording.notes[0]

    pair("wrong", signal, datatype="ci16_le", num_channels=2)
    samples, recording = load("wrong", datatype="cf32", channels=3)
    assert_array_equal(samples, signal)
    assert [note.partition(" says ")[2] for note in recording.notes] == [
        "ci16_le; --format cf32_le is used",
        "2 channels; --channels 3 is used",
    ]


@pytest.mark.parametrize(("missing", "kept"), [("meta", "data"), ("data", "meta")])
def test_half_a_pair(missing, kept, signal, pair):
    pair("rec", signal)
    os.remove(f"rec.sigmf-{missing}")
    with pytest.raises(InputError, match=f"rec.sigmf-{missing}"):
        open_recording([f"rec.sigmf-{kept}"])


def test_metadata_limit(signal, pair):
    with pytest.raises(InputError, match="16 MiB"):
        open_recording([pair("rec", signal, description="x" * MAX_METADATA_BYTES)])


JSON = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False) | st.from_regex(r'[a"\\,\]é]{0,4}', fullmatch=True),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("k"), inner),
    max_leaves=5,
)


@given(st.lists(JSON, max_size=5), st.integers(1, 9))
def test_streamed_json_does_not_depend_on_where_reads_end(values, step):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_stream, "_READ_CHARACTERS", step)
        stream = json_stream.JsonStream(io.BytesIO(json.dumps({"list": values}, indent=1).encode()), "text")
        assert {key: list(stream.elements()) for key in stream.keys()} == {"list": values}  # noqa: SIM118


@pytest.fixture
def collection(signal, pair):
    """Files of a collection made by the sigmf package, listed out of alphabetical order."""
    metas = [pair(name, row[None], version="1.2.0").name for name, row in zip("cab", signal, strict=True)]
    sigmf.SigMFCollection(metas).tofile("all")
    return sorted(os.listdir())


@pytest.mark.parametrize("packing", ["", "tar", "gz", "xz", "zip"])
def test_collections_loose_and_archived(packing, collection, signal, load):
    name = {"": "all", "tar": "p.sigmf"}.get(packing, f"p.sigmf.{packing}")
    if packing == "zip":
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            for member in collection:
                archive.write(member, f"p/{member}")
    elif packing:
        with tarfile.open(name, f"w:{packing}") as archive:
            for member in collection:
                archive.add(member, f"./p/{member}")
    assert_array_equal(load(name)[0], signal)


def test_several_recordings_without_a_collection_are_not_guessed_at(collection):
    os.remove("all.sigmf-collection")
    with pytest.raises(InputError, match="holds 3 recordings"):
        open_recording(["."])


def test_antennas_of_different_rates(signal, pair):
    with pytest.raises(InputError, match="--rate"):
        open_recording([pair("a", signal[:1]), pair("b", signal[1:2], sample_rate=1e6)])


def test_an_archive_writes_nothing_and_follows_no_link(signal, pair, load, tmp_path):
    pair("rec", signal)
    Path("inner").mkdir()
    with tarfile.open("inner/up.sigmf", "w") as archive:
        for ending in ("meta", "data"):
            archive.add(f"rec.sigmf-{ending}", f"../escaped.sigmf-{ending}")
    with tarfile.open("inner/linked.sigmf", "w") as archive:
        archive.add("rec.sigmf-meta")
        link = tarfile.TarInfo("rec.sigmf-data")
        link.type, link.linkname = tarfile.SYMTYPE, str(tmp_path / "rec.sigmf-data")
        archive.addfile(link)
    before = sorted(tmp_path.rglob("*"))
    assert_array_equal(load("inner/up.sigmf")[0], signal)
    with pytest.raises(InputError, match="has no samples"):
        load("inner/linked.sigmf")
    assert sorted(tmp_path.rglob("*")) == before


def test_metadata_cannot_point_outside_its_folder(signal, pair):
    Path("inner").mkdir()
    pair("outer", signal)
    meta = pair("inner/rec", signal, dataset="../outer.sigmf-data")
    os.remove("inner/rec.sigmf-data")
    with pytest.raises(InputError, match="has no samples"):
        open_recording([meta])


def test_archive_member_limit():
    Path("many.sigmf").write_bytes(tarfile.TarInfo("a").tobuf() * (MAX_ARCHIVE_MEMBERS + 1) + bytes(1024))
    with pytest.raises(InputError, match="more than 4096 members"):
        open_recording(["many.sigmf"])
