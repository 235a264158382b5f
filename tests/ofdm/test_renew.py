import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.simulation.channels.fading import complex_normal

SCRIPT = Path(__file__).parents[2] / "examples" / "replay_renew.py"
QAM = CONSTELLATIONS["16qam"]
EXAMPLE = runpy.run_path(str(SCRIPT))
# In the order of the FFT's bins.
TONES, PILOTS, TRAINING = (np.fft.ifftshift(EXAMPLE[name])[1:] for name in ("TONES", "PILOTS", "TRAINING"))


def decide(samples, estimator, linear=False):
    return EXAMPLE["decide"](*EXAMPLE["find_burst"](samples), EXAMPLE["qam"](16), estimator, linear)


def replay(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [SCRIPT.name, *map(str, arguments)])
    runpy.run_path(str(SCRIPT), run_name="__main__")


def burst_of(rng, users, symbols, lead):
    """Users with their own echoes and carrier offsets, at eight antennas: the samples and the data."""
    grid = np.where(PILOTS, PILOTS, rng.choice(QAM.points, (users, symbols, 52)))
    waves = np.exp(2j * np.pi * np.outer(TONES, np.arange(-32, 128)) / 64) / 8
    samples = np.zeros((lead + 160 * users + 80 * symbols + 200, 8), complex)
    for user in range(users):
        own = np.zeros(len(samples), complex)
        own[lead + 160 * user :][:160] = TRAINING @ waves
        own[lead + 160 * users :][: 80 * symbols] = (grid[user] @ waves[:, 16:96]).ravel()
        own *= np.exp(2j * np.pi * rng.uniform(2e-4, 3e-4) * np.arange(len(own)))
        for lag, level in enumerate((1, 0.4, 0.2)):
            samples += np.outer(np.roll(own, lag), level * complex_normal(rng, (8,)))
    return samples + 0.05 * complex_normal(rng, samples.shape), grid[..., PILOTS == 0].transpose(1, 2, 0)


@pytest.mark.parametrize("name", ["mimo_60_145_try_3", "mimo_60_145_try_4"])
def test_data_as_pilots_halves_the_errors_on_real_bursts(name, data):
    folder = data / "iq" / "renew"
    burst, sent = np.load(folder / f"{name}.rx.npy"), np.load(folder / f"{name}.tx_symbols.npy")
    baseline = sum(json.loads((folder / "answers.json").read_text())[name]["ls_zf_symbol_errors"])
    ls, lmmse, linear, em = (
        np.count_nonzero(abs(decide(burst, estimator, linear) - sent) > 0.1)
        for estimator, linear in (("ls", True), ("lmmse", True), ("em", True), ("em", False))
    )
    assert ls == pytest.approx(baseline, rel=0.15)
    assert linear < lmmse < ls
    assert linear <= 0.55 * baseline
    assert em <= 0.1 * baseline


@pytest.mark.parametrize(("users", "symbols", "lead"), [(1, 1, 0), (2, 44, 90), (4, 10, 1000)])
@pytest.mark.parametrize("estimator", ["ls", "lmmse", "em"])
def test_any_count_of_users_and_symbols_is_found(users, symbols, lead, estimator, rng):
    samples, sent = burst_of(rng, users, symbols, lead)
    np.testing.assert_allclose(decide(samples, estimator), sent, atol=1e-6)


def test_the_example_reads_a_mat_file(rng, tmp_path, monkeypatch):
    samples, sent = burst_of(rng, 2, 6, 77)
    scipy.io.savemat(tmp_path / "burst.mat", {"rx_vec_iris": samples.T})
    replay(monkeypatch, tmp_path / "burst.mat", "--qam", 16, "--estimator", "em", "-o", tmp_path / "out.npy")
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), sent, atol=1e-6)


@pytest.mark.parametrize("kind", ["noise", "silence", "short", "training", "one antenna", "text", "absent"])
def test_the_example_refuses_what_is_no_burst(kind, rng, tmp_path, monkeypatch, capsys):
    samples, path = burst_of(rng, 2, 6, 77)[0], tmp_path / "in.npy"
    arrays = {
        "noise": complex_normal(rng, samples.shape),
        "silence": 0 * samples,
        "short": samples[:100],
        "training": samples[:420],
        "one antenna": samples[:, 0],
    }
    if kind in arrays:
        np.save(path, arrays[kind])
    elif kind == "text":
        path.write_text("samples")
    with pytest.raises(SystemExit, match="2"):
        replay(monkeypatch, path, "-o", tmp_path / "out.npy")
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert not (tmp_path / "out.npy").exists()


def test_the_example_uses_public_names_only():
    assert re.findall(r"^(?:from|import) (rlchest\S*)", SCRIPT.read_text(), re.MULTILINE) == ["rlchest"]
