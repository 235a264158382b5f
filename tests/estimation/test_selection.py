"""The two selection policies, against the error covariance that they claim to lower."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import generators, hermitian, normal
from rlchest.detection.exact import detect_map
from rlchest.detection.posterior import Estimate
from rlchest.estimation.flat.rl import gain, select_in_block
from rlchest.estimation.flat.rl_subblock import select_in_subblock
from rlchest.estimation.flat.rule import Detected
from rlchest.modulation.constellation import CONSTELLATIONS
from rlchest.runtime.jit import kernel
from twins import enumerate_posterior

QPSK = CONSTELLATIONS["qpsk"]
PAIRS = np.array([[a, b] for a in QPSK.points for b in QPSK.points], complex)


@kernel
def closed_form(q, noise_var, decision, mean, variance):
    return gain(q, noise_var, decision, mean, variance, np.empty((2, len(q)), np.complex128))


def squared_error(assumed, sent, noise_var):
    """Of the LMMSE estimate of one antenna's channel, over channel and noise. Symbols are (slots, tx)."""
    weights = np.linalg.solve(hermitian(assumed) @ assumed + noise_var * np.eye(assumed.shape[1]), hermitian(assumed))
    return np.sum(abs(weights @ sent - np.eye(assumed.shape[1])) ** 2) + noise_var * np.sum(abs(weights) ** 2)


def expected_fall(others, decision, vectors, app, noise_var):
    """By brute force, if ``decision`` joins ``others`` while ``vectors[k]`` was sent with probability ``app[k]``."""
    assumed = np.vstack([others, decision])
    errors = [squared_error(assumed, np.vstack([others, sent]), noise_var) for sent in vectors]
    return squared_error(others, others, noise_var) - app @ errors


@given(generators, st.integers(1, 4), st.integers(1, 12), st.floats(0.05, 5))
def test_the_closed_form_is_the_brute_force_fall_in_error(rng, tx, slots, noise_var):
    others, vectors, app = normal(rng, slots, tx), normal(rng, 7, tx), rng.dirichlet(np.full(7, 0.3))
    decision, mean = vectors[app.argmax()], app @ vectors
    q = np.linalg.inv(others.T @ others.conj() + noise_var * np.eye(tx))
    value = closed_form(q, noise_var, decision, mean, app @ abs(vectors) ** 2 - abs(mean) ** 2)
    assert value == pytest.approx(expected_fall(others, decision, vectors, app, noise_var), abs=1e-10)


def detected(rng, backup=1, discount=0.5):
    channel, pilots, noise_var = normal(rng, 1, 3, 2), normal(rng, 6, 2), 1.2
    received = rng.choice(PAIRS, (1, 16)) @ channel[0].T + noise_var**0.5 * normal(rng, 1, 16, 3)
    arguments = received, Estimate(channel, noise_var * np.eye(3)[None]), QPSK
    information = (pilots.T @ pilots.conj() + noise_var * np.eye(2))[None]
    slots = Detected(received, detect_map(*arguments), True, information, np.array([noise_var]), backup, discount)
    return (
        slots,
        pilots,
        enumerate_posterior(received[0], channel[0], noise_var * np.eye(3), QPSK, np.zeros((16, 4)))[1],
    )


def assert_selects(statistics, slots, chosen):
    symbols = slots.posterior.decision[0] * np.array(chosen)[:, None]
    assert statistics.used[0] == sum(chosen)
    np.testing.assert_allclose(statistics.gram[0], symbols.T @ symbols.conj(), atol=1e-4)
    np.testing.assert_allclose(statistics.cross[0], slots.received[0].T @ symbols.conj(), atol=1e-4)


@given(generators)
def test_rl_takes_the_slots_that_brute_force_takes(rng):
    slots, used, app = detected(rng)
    chosen, (decisions,), (means,) = [], slots.posterior.decision, slots.posterior.mean
    for n in range(16):
        chosen.append(
            expected_fall(np.vstack([used, means[n + 1 :]]), decisions[n], PAIRS, app[n], slots.ridge[0]) >= 0
        )
        used = np.vstack([used, decisions[n]]) if chosen[-1] else used
    assert_selects(select_in_block(slots), slots, chosen)


@given(generators, st.integers(0, 3), st.sampled_from([0.0, 0.5, 0.9, 1.0]))
def test_rl_subblock_takes_the_slots_that_brute_force_takes(rng, backup, discount):
    slots, used, app = detected(rng, backup, discount)
    chosen, (decisions,), (means,) = [], slots.posterior.decision, slots.posterior.mean
    for n in range(16):
        states = [np.vstack([used, means[n + 1 : n + 1 + k]]) for k in range(backup + 1)]
        states.append(np.vstack([states[-1], np.sqrt(max(15 - n - backup, 0)) * np.eye(2)]))
        weights = [discount**k * (1 - discount) for k in range(backup + 1)] + [discount ** (backup + 1)]
        falls = [expected_fall(state, decisions[n], PAIRS, app[n], slots.ridge[0]) for state in states]
        chosen.append(np.dot(weights, falls) >= 0)
        used = np.vstack([used, decisions[n]]) if chosen[-1] else used
    assert_selects(select_in_subblock(slots), slots, chosen)
