"""The fit, the selection and least squares, against their textbook forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grid_scenes import scene
from helpers import generators, normal
from rlchest import Grid, receive_grid
from rlchest.grid.estimators.select import by_paper_score, greedily
from rlchest.grid.fit.basis import SHAPES
from rlchest.grid.fit.lmmse import Prior, Spectrum, fit, leave_one_out, observe, solve_tiles


def correlation(size, spectrum, shape):
    x = np.linspace(-10, 10, 2001)
    density = SHAPES[shape](x) / SHAPES[shape](x).sum()
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    return np.exp(2j * np.pi * lags[..., None] * (spectrum.centre + spectrum.spread * (x - density @ x))) @ density


def problem(rng, shape, streams, prior, antennas=2):
    """A grid, observations on it, and the covariance of all streams' channels."""
    grid = Grid(normal(rng, *shape, streams) * (np.arange(shape[0]) > 0)[:, None, None], np.indices(shape)[0] == 0)
    one = np.kron(correlation(shape[0], prior.doppler, "bounded"), correlation(shape[1], prior.delay, prior.profile))
    values, vectors = np.linalg.eigh(covariance := np.kron(np.diag(prior.power), one))
    channel = ((vectors * np.sqrt(abs(values))) @ normal(rng, len(values), antennas)).T.reshape(
        antennas, streams, *shape
    )
    symbols, weight = normal(rng, streams, *shape).astype(np.complex64), rng.uniform(0.3, 1, shape)
    received = (channel * symbols).sum(axis=1) + normal(rng, antennas, *shape) / np.sqrt(weight)
    return grid, received.astype(np.complex64), symbols, weight, covariance


def textbook(received, symbols, weight, covariance):
    sent = np.hstack([np.diag(stream.ravel()) for stream in symbols])
    seen, rows = sent @ covariance @ sent.conj().T + np.diag(1 / weight.ravel()), received.reshape(len(received), -1)
    gain = covariance @ sent.conj().T @ np.linalg.inv(seen)
    misfit = (
        len(rows) * np.linalg.slogdet(seen * weight.ravel())[1] + np.vdot(rows.T, np.linalg.solve(seen, rows.T)).real
    )
    error = np.diag(covariance - gain @ sent @ covariance).real
    return (rows @ gain.T).reshape(len(rows), *symbols.shape), error.reshape(symbols.shape), misfit


@given(generators, st.integers(1, 3), st.sampled_from(["decaying", "bounded", "rising"]))
def test_the_fit_and_its_likelihood_are_the_textbook_lmmse_ones(rng, streams, profile):
    prior = Prior(Spectrum(0.02, 0.03), Spectrum(-0.1, 0.03), rng.uniform(30, 90, streams), profile)
    grid, received, symbols, weight, covariance = problem(rng, (7, 9), streams, prior)
    observations = observe(received, symbols, weight)
    (channel, error), (wanted, wanted_error, misfit) = (
        fit(grid, prior, observations),
        textbook(received, symbols, weight, covariance),
    )
    assert np.mean(abs(channel - wanted) ** 2) < 0.05 * wanted_error.mean()
    np.testing.assert_allclose(error, wanted_error, rtol=0.2)
    solution, energy = solve_tiles(grid, prior, observations), np.sum(weight * abs(received) ** 2)
    assert 2 * solution.log_determinant + energy - solution.explained.sum() == pytest.approx(misfit, abs=3)


def test_overlapping_tiles_lose_little_against_one_fit(rng):
    prior = Prior(Spectrum(0.01, 0.06), Spectrum(0.05, 0.06), np.array([10.0]))
    grid, received, symbols, weight, covariance = problem(rng, (24, 30), 1, prior)
    observations, (wanted, wanted_error, _) = (
        observe(received, symbols, weight),
        textbook(received, symbols, weight, covariance),
    )
    basis = solve_tiles(grid, prior, observations).basis
    assert len(basis.time.edges) > 1
    assert len(basis.frequency.edges) > 1
    assert np.mean(abs(fit(grid, prior, observations).channel - wanted) ** 2) < 0.15 * wanted_error.mean()


def test_leaving_an_element_out_is_a_fit_without_it(rng):
    prior = Prior(Spectrum(0, 0.03), Spectrum(0, 0.03), np.array([100.0]))
    grid, received, symbols, weight, _ = problem(rng, (5, 6), 1, prior)
    observations = observe(received, symbols, weight)
    left_out = leave_one_out(fit(grid, prior, observations), observations)
    weight[2, 3] = 0
    for ours, wanted in zip(left_out, fit(grid, prior, observe(received, symbols, weight)), strict=True):
        np.testing.assert_allclose(ours[..., 2, 3], wanted[..., 2, 3], rtol=0.02)


@given(generators, st.integers(1, 6))
def test_greedy_selection_takes_what_a_search_over_every_next_element_does(rng, count):
    functions = np.linalg.qr(normal(rng, 15, 4))[0] * rng.uniform(1, 4, 4)
    pilots, worth = np.r_[1.0, 0, 2, np.zeros(12)], np.r_[np.zeros(3), rng.random(12)]
    weight = pilots.copy()

    def error_with(n):
        information = functions.conj().T * (weight + (np.arange(15) == n) * worth) @ functions + np.eye(4)
        return np.trace(functions @ np.linalg.inv(information) @ functions.conj().T).real

    for _ in range(count):
        best = min((n for n in range(3, 15) if not weight[n]), key=error_with)
        weight[best] = worth[best]
    np.testing.assert_array_equal(
        greedily(functions, pilots[None], worth[None], worth[None], count)[0], weight != pilots
    )


def test_the_papers_score_takes_the_least_of_equation_48(rng):
    angle, is_pilot, omega = 0.004 * np.arange(168), np.arange(168) % 14 == 0, rng.uniform(1, 3, 168)
    norm = np.sum(np.cos(angle[:, None] - angle[is_pilot]) ** 2, axis=1)
    phi = np.where(is_pilot, np.inf, 1 / (1 / (1 - 1 / (omega + 1)) + 1 / (1 - norm) - 1))
    chosen = by_paper_score(np.c_[np.cos(angle), np.sin(angle)], is_pilot[None], ~is_pilot[None], omega[None], 32)
    np.testing.assert_array_equal(chosen[0], phi <= np.sort(phi)[31])


def test_ls_gives_each_subcarrier_the_mean_of_its_training(rng):
    made = scene(rng, "preamble", antennas=1, noise_var=0.1)
    grid = Grid(made.grid.pilots[..., :1], made.grid.data)
    wanted = np.mean(made.received[:, :2] / grid.pilots[:2], axis=1)
    channel = receive_grid(made.received, grid, "qpsk", "ls").channel[:, -1, ..., 0]
    assert np.mean(abs(channel - wanted) ** 2) < 0.005 * np.mean(abs(wanted) ** 2)


def test_ls_separates_streams_that_a_code_across_subcarriers_tells_apart(rng):
    pilots = np.zeros((4, 24, 2), complex)
    pilots[0, ::2] = np.tile([[1, 1], [1, -1]], (6, 1))
    made = scene(rng, Grid(pilots, ~pilots.any(axis=2)), noise_var=0, doppler=0, delay=0)
    np.testing.assert_allclose(receive_grid(made.received, made.grid, "qpsk", "ls").channel, made.channel, atol=1e-3)
