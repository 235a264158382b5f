import numpy as np
import pytest
from scipy.special import j0

from rlchest import load_link
from rlchest.grid.frame import GridFrame
from rlchest.links.ofdm.receiver import DecodedFrames
from rlchest.simulation.channels.fading import complex_normal
from rlchest.simulation.channels.profiles import parse_multipath
from rlchest.simulation.draws import draw
from rlchest.waveform.ofdm.grid import ResourceGrid


def opened(link, received):
    return [GridFrame(link.receiver.settings, each.reshape(*link.grid.data.shape, -1)) for each in received]


@pytest.mark.parametrize("layers", range(1, 17))
def test_despreading_separates_every_layer(layers, rng):
    grid, channel = ResourceGrid(layers, 2, 2), complex_normal(rng, (layers, 3))
    despread = grid.despread(grid.pilots @ channel)
    np.testing.assert_allclose(despread, np.broadcast_to(channel, despread.shape), atol=1e-5)
    assert np.count_nonzero(grid.is_data) == 4 * (156 if layers <= 2 else 144 if layers <= 8 else 120)


@pytest.mark.parametrize(("fading", "delay_ns", "doppler_hz"), [("eva:70", 357, 70), ("etu:300", 991, 300)])
def test_the_prior_learns_the_spreads(fading, delay_ns, doppler_hz, rng):
    link = load_link("ofdm-2x2")
    priors = [frame.prior for frame in opened(link, draw(link, 4, rng, fading).received(0.01))]
    assert 0.6 < np.median([each.delay.spread for each in priors]) / 15e3 / (1e-9 * delay_ns) < 1.7
    doppler = np.median([each.doppler.spread for each in priors]) / link.waveform.symbol_time
    assert 0.5 < doppler / (doppler_hz / 2**0.5) < 2


def test_coloured_noise_is_learned(rng):
    link, factor = load_link("ofdm-2x2"), np.array([[0.1, 0], [0.1j, 0.05]])
    drawn = draw(link, 4, rng)
    noise = drawn.noise @ factor.T
    white = np.eye(2, dtype=complex)[..., None, None]
    roots = [frame.whitening.undo(white)[0, 0] for frame in opened(link, drawn.signal + noise)]
    covariance = np.mean([root @ root.conj().T for root in roots], axis=0)
    np.testing.assert_allclose(np.linalg.cholesky(covariance), factor, atol=0.015)


def squared_errors(link, drawn, snr_db, names):
    noise_var = link.noise_var(snr_db)
    received, truth = drawn.received(noise_var), drawn.truth(noise_var)
    return [
        np.mean(abs(link.replace(estimator=n).receive(received, truth).channel - drawn.reference) ** 2) for n in names
    ]


def test_on_the_papers_set_up_the_learned_prior_is_as_good_as_the_true_one_and_data_beats_both(rng):
    link = load_link("mu-ofdm-4")
    drawn = draw(link, 48, rng)
    names = "lmmse", "em-select-paper", "em-select", "em-single", "em", "genie"
    lmmse, papers, greedy, single, em, genie = squared_errors(link, drawn, 2, names)

    eva, (symbol, tone) = parse_multipath("eva"), np.divmod(np.arange(168), 12)
    covariance = np.exp(-2j * np.pi * 15e3 * (tone[:, None] - tone)[..., None] * eva.delays) @ eva.powers
    covariance *= 4 * 2.5 * j0(2 * np.pi * 70 * (symbol[:, None] - symbol) / 14000)
    pilots = np.isin(tone, (1, 6, 11)) & np.isin(symbol, (5, 6, 12, 13))
    seen = covariance[pilots][:, pilots] + link.noise_var(2) * np.eye(12)
    matched = drawn.received(link.noise_var(2))[..., 0] * drawn.symbols[..., 0].conj()
    matched, true = (
        each.reshape(48, 14, 15, 12).swapaxes(1, 2).reshape(-1, 168) for each in (matched, drawn.reference)
    )
    wiener = matched[:, pilots] @ (covariance[:, pilots] @ np.linalg.inv(seen)).T
    assert lmmse == pytest.approx(np.mean(abs(wiener - true) ** 2), rel=0.05)
    assert genie < em < 0.35 * lmmse
    assert single < greedy < 0.65 * lmmse
    assert greedy < papers < 0.75 * lmmse


def test_on_one_users_link_rl_and_em_lower_the_error_and_rl_leaves_some_data_out(rng):
    link = load_link("ofdm-2x2", blocks=2, resource_blocks=6)
    drawn = draw(link, 12, rng)
    lmmse, rl, em = squared_errors(link, drawn, 3, ("lmmse", "rl", "em"))
    assert max(rl, em) < 0.5 * lmmse
    reception = link.replace(estimator="rl").receive(drawn.received(link.noise_var(3)))
    failed = ~reception.crc_ok.any(axis=1)
    assert 0.1 < reception.selected[failed].mean() < 0.9
    assert (reception.selected[reception.crc_ok.all(axis=1)] == 1).all()


def test_with_one_pass_em_decodes_with_an_estimate_from_the_data(rng):
    link = load_link("ofdm-1x1", rx_antennas=2, blocks=2, passes=1)
    drawn = draw(link, 6, rng, "etu:300")
    received, sent = drawn.received(link.noise_var(8)), link.block_code.encode(drawn.messages.reshape(12, -1))
    lmmse, em = (
        DecodedFrames(link.replace(estimator=name).receiver, received, early_exit=False).llr.reshape(sent.shape)
        for name in ("lmmse", "em")
    )
    assert np.sum((em > 0) != sent) < 0.85 * np.sum((lmmse > 0) != sent)


def test_data_shows_the_power_of_users_that_cannot_be_decoded(rng):
    link = load_link("mu-ofdm-4")
    drawn, noise_var, misfit = draw(link, 8, rng), link.noise_var(2), []
    actual = np.sum(abs(drawn.channel[:, :, 0, 1:]) ** 2, axis=2).reshape(8, 14, 15, 12).mean(axis=(1, 3)) / noise_var
    frames = opened(link, drawn.received(noise_var))
    for _ in range(2):
        power = [np.sum(abs(frame.estimate.channel[0, 1:]) ** 2 + frame.estimate.error[1:], axis=0) for frame in frames]
        misfit.append(np.mean((np.reshape(power, (8, 14, 15, 12)).mean(axis=(1, 3)) - actual) ** 2))
        link.receiver.loop(frames, lambda llr, some: (0 * llr, some < 0), 2)
    assert misfit[1] < 0.85 * misfit[0]


def test_an_own_estimator_runs_on_an_ofdm_link(rng):
    link = load_link("ofdm-1x1", blocks=1)
    drawn = draw(link, 1, rng)
    true = drawn.channel.reshape(*link.grid.data.shape, 1, 1)
    reception = link.replace(estimator=lambda observation: true).receive(drawn.received(1e-3))
    np.testing.assert_allclose(reception.channel, drawn.channel, atol=1e-4)
    np.testing.assert_array_equal(reception.bits, drawn.messages)


@pytest.mark.parametrize(("preset", "snr_db"), [("ofdm-2x2", 2), ("mu-ofdm-4", 3)])
def test_an_early_exit_loses_no_block_and_spares_most_frames_the_loop(preset, snr_db, rng):
    link = load_link(preset, blocks=1)
    drawn = draw(link, 16, rng)
    received = drawn.received(link.noise_var(snr_db))
    received[8:] = drawn.received(link.noise_var(20))[8:]
    full, brief = link.receive(received), link.receive(received, early_exit=True)
    assert (brief.crc_ok >= full.crc_ok).all()
    np.testing.assert_array_equal(brief.bits[brief.crc_ok], drawn.messages[brief.crc_ok])
    assert brief.selected[:8].any()
    assert np.mean(brief.selected[8:] == 0) > 0.5
    assert np.mean(brief.snr_db - full.snr_db) == pytest.approx(0, abs=0.7)
    assert np.mean(abs(brief.channel[8:, 0] - drawn.reference[8:, 0]) ** 2) < 0.05 * np.mean(abs(drawn.reference) ** 2)
