"""The confidence intervals, against closed forms and by how often they hold the truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from rlchest.simulation.sweep.intervals import (
    crossing,
    percentile_interval,
    ratio_interval,
    resampled_crossings,
    share_interval,
)


@given(st.integers(0, 50), st.integers(1, 50), st.booleans())
def test_frames_that_fail_whole_give_the_clopper_pearson_interval(some, others, swap):
    bad, good = (others, some) if swap else (some, others)
    exact = binomtest(bad, bad + good).proportion_ci()
    assert share_interval(np.r_[np.ones(bad), np.zeros(good)]) == pytest.approx(exact, abs=1e-9)


@given(st.lists(st.integers(0, 20), min_size=1, max_size=40))
def test_an_interval_holds_its_mean(counts):
    shares = np.array(counts) / 20
    low, high = share_interval(shares)
    assert 0 <= low <= shares.mean() <= high <= 1


@pytest.mark.parametrize("bad_frames", [0.03, 0.3])
def test_the_error_rates_interval_covers_though_blocks_fail_together(rng, bad_frames):
    shares = (rng.random((600, 200)) < bad_frames) * rng.binomial(20, rng.random((600, 200))) / 20
    low, high = np.transpose([share_interval(each) for each in shares])
    assert 0.93 < np.mean((low < bad_frames / 2) & (bad_frames / 2 < high)) < 0.995


def test_the_ratios_interval_covers(rng):
    bottom = rng.gamma(8, size=(600, 100))
    low, high = np.transpose([ratio_interval(each * rng.exponential(0.1, 100), each) for each in bottom])
    assert 0.92 < np.mean((low < 0.1) & (high > 0.1)) < 0.98


def test_a_crossing_is_exact_on_an_exponential_and_is_never_extrapolated():
    snr = [0.0, 2.0, 5.0]
    rates = np.array([10 ** (-np.array(snr) / 3), [0.9, 0.5, 0.2], [0.05, 0.02, 0.01], [1, 0.1, 0.01]])
    np.testing.assert_allclose(crossing(snr, rates, 0.1), [3, np.nan, np.nan, 2])


def test_the_snr_at_the_target_and_the_paired_gain_are_covered(rng):
    """A frame fails below an SNR of its own, which is exponential; a better receiver has it 0.5 dB lower."""
    snr, hits, widths = np.arange(0.0, 5), [], []
    for _ in range(40):
        needs = rng.exponential(size=300)
        plain, better = (resampled_crossings(snr, [needs - gain > each for each in snr], 1, 0.1) for gain in (0, 0.5))
        own, paired = percentile_interval(plain[1:]), percentile_interval((plain - better)[1:])
        hits.append([own[0] < np.log(10) < own[1], paired[0] < 0.5 < paired[1]])
        widths.append([np.ptp(own), np.ptp(paired)])
    assert min(np.mean(hits, axis=0)) >= 0.85
    assert np.mean(widths, axis=0)[1] < np.mean(widths, axis=0)[0] < 1


def test_resamples_that_miss_the_target_leave_no_interval():
    assert percentile_interval(np.r_[np.arange(900.0), np.full(100, np.nan)]) is None
