"""Recordings that ``rx`` must make the best of."""

import io
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rlchest.errors import InputError
from rlchest.recordings import RecordingWriter, open_recording

META, DATA = "rec.sigmf-meta", "rec.sigmf-data"


def record(samples, rate=2e6):
    with RecordingWriter("rec", channels=len(samples), sample_rate=rate) as writer:
        writer.write(samples)


class Unseekable(io.BytesIO):
    """A zip archive that is written to one has each member's size after its data."""

    def seek(self, *_):
        raise OSError


def archived(kind, names):
    file = Unseekable() if kind == "streamed zip" else io.BytesIO()
    if "zip" in kind:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_STORED if "stored" in kind else zipfile.ZIP_DEFLATED) as archive:
            for name in names:
                with archive.open(name, "w", force_zip64="64" in kind) as member:
                    member.write(Path(name).read_bytes())
    else:
        with tarfile.open(fileobj=file, mode=f"w:{kind}") as archive:
            for name in names:
                archive.add(name)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["", "gz", "xz", "zip", "stored zip", "stored zip64", "streamed zip"])
def test_a_cut_archive_gives_what_it_holds(kind, rng):
    record(samples := rng.standard_normal((2, 40_000), np.float32).view(np.complex64))
    whole = archived(kind, [META, DATA])
    for share in (0.3, 0.61, 0.9):
        Path("cut.sigmf").write_bytes(whole[: int(share * len(whole))])
        with open_recording(["cut.sigmf"]) as recording:
            assert recording.samples == pytest.approx(share * 20_000, abs=700)
            assert_array_equal(recording.read(10**6), samples[:, : recording.samples])
            assert "is cut" in recording.notes[0]
    Path("cut.sigmf").write_bytes(archived(kind, [DATA, META])[:100_000])
    with pytest.raises(InputError, match="is cut"):
        open_recording(["cut.sigmf"])


@pytest.mark.parametrize("kind", ["", "gz", "xz", "zip", "stored zip"])
def test_an_archive_cut_anywhere_is_read_rightly_or_refused(kind, rng):
    record(samples := rng.standard_normal((2, 400), np.float32).view(np.complex64))
    whole, read = archived(kind, [META, DATA]), 0
    for length in range(0, len(whole), len(whole) // 60):
        Path("cut.sigmf").write_bytes(whole[:length])
        try:
            recording = open_recording(["cut.sigmf"])
        except InputError:
            continue
        with recording:
            assert_array_equal(recording.read(10**6), samples[:, : recording.samples])
        read += 1
    assert read > 20


def test_rx_keeps_the_frames_of_a_cut_archive(command, bursts, payload):
    record(np.hstack(bursts))
    Path("cut.sigmf").write_bytes(archived("", [META, DATA])[: int(3.5 * bursts[0].nbytes)])
    assert command("rx cut.sigmf -o got")[0] == 1
    assert Path("got").read_bytes() == payload[:3654]


def test_a_stored_rate_that_is_too_low_is_no_frame_and_a_given_one_is_bad_usage(command, bursts):
    record(np.hstack(bursts), rate=640e3)
    status, account, notes = command("rx rec -o got --json")
    assert (status, account["frames"], Path("got").exists()) == (1, 0, False)
    assert "no frame found" in notes
    assert "likely cause: a sample rate of 640000 Hz" in notes
    assert command("rx rec -o got --rate 1e5")[0] == 2
    assert command("rx rec -o got --rate 2e6")[0] == 0


def test_a_narrow_recording_by_another_tool(command, data):
    status, _, notes = command(f"rx {data}/sigmf/maia_ci16 -o got")
    assert status == 1
    assert "640000 Hz" in notes


def test_a_full_disk_under_the_recording_does_not_cost_the_file(command, bursts, payload, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    record(np.hstack(bursts))
    assert "also the input" in command("rx rec -o got --record rec")[2]
    monkeypatch.setattr(RecordingWriter, "write", full)
    notes = command("rx rec -o got --record copy")[2]
    assert (Path("got").read_bytes(), list(Path().glob("*copy*"))) == (payload, [])
    assert "ended early: No space left" in notes
