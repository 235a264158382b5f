"""The detectors for grids, against those that take a piece at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import generators, normal
from rlchest.detection.posterior import Estimate
from rlchest.detection.table import DETECTORS
from rlchest.modulation.constellation import CONSTELLATIONS


@pytest.mark.parametrize("detector", ["map", "max-log", "mmse-pic", "mmse-sic", "ep"])
@given(generators, st.sampled_from(["bpsk", "qpsk", "16qam"]), st.integers(1, 4), st.integers(1, 3), st.integers(1, 40))
def test_an_element_is_detected_as_a_piece_of_one_slot(detector, rng, name, rx, tx, count):
    constellation, noise_var = CONSTELLATIONS[name], rng.uniform(0.5, 2, count)
    received, channel = normal(rng, count, 1, rx), normal(rng, count, rx, tx)
    prior = rng.normal(0, 2, (count, 1, tx * constellation.bits)) if count % 2 else None
    ours, piecewise = (
        DETECTORS[detector](received, Estimate(channel, noise), constellation, prior)
        for noise in (noise_var, noise_var[:, None, None] * np.eye(rx))
    )
    for part in ("llr", "mean", "variance", "decision", *["gram"] * (detector == "map")):
        np.testing.assert_allclose(getattr(ours, part), getattr(piecewise, part), atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_mmse_pic_survives_no_noise(scale, rng):
    constellation, channel = CONSTELLATIONS["16qam"], scale * normal(rng, 50, 6, 3)
    bits = rng.integers(2, size=(50, 1, 12))
    received = constellation.map(bits) @ channel.swapaxes(1, 2)
    llr = DETECTORS["mmse-pic"](received, Estimate(channel, np.zeros(50)), constellation).llr
    np.testing.assert_array_equal(llr > 0, bits)
