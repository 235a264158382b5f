"""802.11 in sweeps and through the channel."""

import numpy as np
import pytest
from scipy.special import erfc

from rlchest import InputError, load_link, receive_wifi, sweep
from rlchest.recordings import open_recording
from rlchest.simulation.draws import draw
from rlchest.wifi.mac import append_fcs
from rlchest.wifi.transmitter import transmit


def test_a_sweep_on_the_highway_ranks_the_estimators():
    results = sweep("802.11p", ["ls", "sta", "em", "perfect"], 7, frames=12, workers=1)
    ls, sta, em, perfect = (point.block_errors for point in results.points)
    assert ls > sta > em == perfect == 0
    assert results.points[2].nmse_db < -22


def test_the_snr_is_a_packets_power_over_the_noise_in_the_band(rng):
    link = load_link("802.11a", modulation="bpsk", estimator="perfect")
    drawn, noise_var = draw(link, 4, rng, "rician:1000"), link.noise_var(2)
    decided = (drawn.received(noise_var)[..., 0] / drawn.channel[..., 0, 0]).real > 0
    errors = (decided != (drawn.symbols[..., 0].real > 0))[:, link.layout.data.ravel()]
    assert errors.mean() == pytest.approx(erfc(np.sqrt(10**0.2 * 64 / 52)) / 2, rel=0.15)
    assert link.receive(drawn.received(noise_var), drawn.truth(noise_var)).snr_db.mean() == pytest.approx(2, abs=0.2)


def test_a_sweep_takes_two_streams_and_an_own_estimator():
    def unchanged(observation):
        return observation.channel

    results = sweep("802.11n", ["lmmse", unchanged], 25, frames=2, workers=1, length=100, fading="urban-los")
    assert [point.block_errors for point in results.points] == [0, 0]
    assert results.points[0].nmse_db == pytest.approx(results.points[1].nmse_db, abs=0.01)


def test_the_code_of_a_link_decodes_what_it_encodes(rng):
    code = load_link("802.11n", length=60, modulation="64qam", code_rate="5/6").block_code
    messages = rng.integers(2, size=(3, code.message_bits), dtype=np.uint8)
    decoded = code.decode(8.0 * code.encode(messages) - 4)
    assert decoded.crc_ok.all()
    np.testing.assert_array_equal(decoded.bits, messages)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"tx_antennas": 2}, "ht=true"),
        ({"modulation": "64qam"}, "2/3 or 3/4"),
        ({"short_guard": True}, "HT rate"),
        ({"symbol_rate": 8e6}, "no bandwidth"),
        ({"ht": True, "tx_antennas": 2, "estimator": "sta"}, "one stream"),
    ],
)
def test_fields_that_do_not_fit_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_link("802.11p", **changes)


@pytest.mark.parametrize("rate", ["12", "MCS8"])
def test_the_channel_counts_its_snr_from_the_packets_in_a_recording(rate, run, rng):
    sent = [append_fcs(rng.bytes(200)) for _ in range(30)]
    samples = 0.003 * np.hstack([np.pad(transmit(each, rate), [(0, 0), (30_000, 100)]) for each in sent])
    np.save("sent.npy", samples.T.astype(np.complex64))
    line = f"channel sent.npy -o heard --rate 10e6 --fading highway-nlos --snr 15 --set rx_antennas={len(samples)}"
    assert "802.11p is assumed" in run(line).err
    with open_recording(["heard"]) as recording:
        reports = receive_wifi(recording.read(recording.samples), 10e6)
    assert [each for report in reports for each in report.frames] == sent
    assert 10 * np.log10(np.mean([10 ** (report.snr_db / 10) for report in reports])) == pytest.approx(15, abs=0.7)


def test_the_other_commands_point_to_wifi(run, rng):
    np.save("noise.npy", rng.standard_normal(20_000).view(complex).astype(np.complex64))
    assert "no 802.11p packet" in run("channel noise.npy -o out --link 802.11p --snr 3", status=2).err
    for line in ("rx noise.npy -o out", "tx noise.npy -o out", "bench"):
        assert "gr-rlchest wifi" in run(f"{line} --link 802.11p", status=2).err
