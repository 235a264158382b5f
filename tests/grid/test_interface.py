"""The promises of `Grid` and `receive_grid`."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from grid_scenes import QPSK, scene
from helpers import generators, normal
from rlchest import Grid, InputError, receive_grid
from rlchest.grid.estimators.table import GRID_ESTIMATORS

every_estimator = pytest.mark.parametrize("estimator", GRID_ESTIMATORS)
options = st.fixed_dictionaries(
    {"phase_tracking": st.sampled_from(["off", "common", "per-stream"]), "amplifier": st.booleans()}
)


@given(
    generators,
    st.integers(1, 20),
    st.integers(1, 20),
    st.integers(1, 3),
    st.sampled_from(list(GRID_ESTIMATORS)),
    options,
)
def test_any_layout_carries_its_bits_over_a_still_channel(rng, symbols, subcarriers, streams, estimator, options):
    shape = (symbols + 4 * streams, subcarriers)
    kind = rng.choice(["pilot", "data", "unused"], shape, p=[0.3, 0.6, 0.1])
    kind[: 3 * streams], kind[-1] = "pilot", "data"
    grid = Grid(rng.choice(QPSK, (*shape, streams)) * (kind == "pilot")[..., None], kind == "data")
    made = scene(rng, grid, 1, 2 * streams + 1, noise_var=1e-3, doppler=0, delay=0)
    assert made.errors(receive_grid(made.received, grid, "qpsk", estimator, **options).llr) == 0


@pytest.mark.parametrize(
    "points",
    [[0, 1], [-3, -1, 3, 1], 40 * np.exp(2j * np.pi * np.arange(8) / 8) * [1, 2, 1, 2, 1, 2, 1, 2], 1e-3 * QPSK[::-1]],
    ids=["on-off", "pam", "two rings", "tiny"],
)
@pytest.mark.parametrize("detector", ["auto", "mmse-pic"])
def test_any_constellation_is_labelled_by_its_index(points, detector, rng):
    points = np.array(points, complex)
    size, grid = np.sqrt(np.mean(abs(points) ** 2)), scene(rng, "small").grid
    made = scene(rng, Grid(size * grid.pilots, grid.data), noise_var=1e-3 * size**2, points=points)
    result = receive_grid(made.received, made.grid, points, detector=detector)
    assert made.errors(result.llr) == 0
    assert made.nmse_db(result.channel) < -30
    np.testing.assert_allclose(result.equalised, made.sent[:, grid.data], atol=0.2 * size)


@pytest.mark.parametrize("scale", [1e-60, 1e-9, 1e22, 1e60])
@pytest.mark.parametrize("estimator", ["em", lambda seen: (seen.channel, seen.noise_var / 10)], ids=["em", "own"])
def test_the_scale_changes_nothing(scale, estimator, rng):
    made = scene(rng, "small")
    usual, scaled = (receive_grid(n * made.received, made.grid, "qpsk", estimator) for n in (1, scale))
    np.testing.assert_allclose(scaled.llr, usual.llr, rtol=0.02, atol=0.2)
    np.testing.assert_allclose(scaled.channel / scale, usual.channel, atol=0.01)


@every_estimator
def test_a_nan_costs_its_element_and_a_broken_frame_no_other(estimator, rng):
    made = scene(rng, "small", frames=4, noise_var=1e-3)
    received = made.received.copy()
    received[0], received[1], received[2, 0, 3, 1], received[2, 1, 5] = 0, np.nan, np.nan, np.inf
    result = receive_grid(received, made.grid, "qpsk", estimator)
    assert np.isfinite(result.channel).all()
    erased = np.zeros(made.bits.shape, bool)
    erased[:2], erased[2, 12:16] = True, True
    assert abs(result.llr[erased]).max() < 1e-3
    np.testing.assert_array_equal((result.llr > 0)[~erased], made.bits[~erased])
    np.testing.assert_array_equal(receive_grid(received[3:], made.grid, "qpsk", estimator).llr[0], result.llr[3])


def test_ok_ends_a_frames_loop_and_its_bits_then_serve_as_pilots(rng):
    made, calls = scene(rng, "alternate", noise_var=0.5, doppler=0.02), []

    def decoder(llr):
        calls.append(llr.copy())
        llr[:] = np.nan  # its input is its own to spoil
        return np.outer([1e3, 0.3 * len(calls)], np.ones(llr.shape[1])) * (2 * made.bits - 1), [True, False]

    result = receive_grid(made.received, made.grid, "qpsk", decoder=decoder, passes=3)
    assert (result.ok.tolist(), result.passes.tolist()) == ([True, False], [1, 3])
    np.testing.assert_array_equal(calls[0][0], calls[2][0])
    np.testing.assert_array_equal(result.llr, calls[2])
    assert np.mean(abs(result.channel - made.channel)[0] ** 2) < 0.4 * np.mean(
        abs(made.wiener() - made.channel)[0] ** 2
    )


def test_with_one_pass_of_a_decoder_em_still_learns_from_the_data(rng):
    made = scene(rng, "preamble", noise_var=0.1, doppler=0.008)
    alone, aided = (receive_grid(made.received, made.grid, "qpsk", e, np.zeros_like, passes=1) for e in ("lmmse", "em"))
    assert made.errors(aided.llr) < made.errors(alone.llr) / 10


def test_an_own_estimator_sees_the_users_scales_and_its_answer_is_used(rng):
    points, seen = 3 * QPSK, []
    made = scene(rng, "small", frames=1, noise_var=0.02, points=points)

    def knows_the_channel(observation):
        seen.append(observation)
        return made.channel[0]

    result = receive_grid(made.received, made.grid, points, knows_the_channel)
    np.testing.assert_allclose(result.channel, made.channel, atol=1e-4)
    assert [each.passes for each in seen[:2]] == [0, 1]
    np.testing.assert_allclose(seen[0].received, made.received[0], atol=1e-4)
    np.testing.assert_allclose(seen[0].symbols, made.grid.pilots, atol=1e-5)
    np.testing.assert_allclose(seen[0].variance[made.grid.data], 9, rtol=1e-5)
    np.testing.assert_allclose(seen[1].symbols, made.sent[0], atol=1e-3)
    assert seen[1].noise_var == pytest.approx(0.02, rel=0.3)


def test_a_grid_draws_each_kind_of_element_in_its_own_colour(rng):
    grid, ax = scene(rng, "alternate").grid, Figure().subplots()
    assert grid.plot(ax) is ax.figure
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["data", "pilot, stream 0", "pilot, stream 1"]
    np.testing.assert_array_equal(ax.images[0].get_array().T, (grid.pilots != 0) @ [1, 2])


PILOTS = np.eye(4)[:, :2].reshape(2, 2, 2)
DATA = ~PILOTS.any(axis=2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"pilots": PILOTS[..., 0]}, r"pilots\[..., None\]"),
        ({"pilots": "dm-rs"}, "array of numbers"),
        ({"pilots": [[[1, 0]], [[1]]]}, "not an array"),
        ({"pilots": PILOTS * np.nan}, "NaN"),
        ({"pilots": PILOTS * 1e39}, "single precision"),
        ({"pilots": np.ones((1, 4097, 1))}, "4096 subcarriers"),
        ({"pilots": PILOTS * [1, 0]}, "stream 1 lacks pilots"),
        ({"pilots": PILOTS.sum(axis=2, keepdims=True) * [1, 1j]}, "cannot tell the streams apart"),
        ({"data": DATA[:1]}, "data must be shaped"),
        ({"data": DATA * 1j}, "not the symbols"),
        ({"data": DATA & False}, "no data"),
        ({"data": DATA | True}, "both a pilot and data"),
        ({"precoding_block": (2, 3)}, "divide"),
        ({"precoding_block": (2, 1)}, "in every precoding block"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("error")
def test_a_bad_grid_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Grid(**{"pilots": PILOTS, "data": DATA, **arguments})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"received": np.ones((2, 2, 3))}, r"shaped \(frames, 2 symbols, 2 subcarriers, antennas\)"),
        ({"received": np.ones((0, 2, 2, 3))}, "must be shaped"),
        ({"received": None}, "array of numbers"),
        ({"grid": PILOTS}, "must be a Grid"),
        ({"modulation": "qpks"}, "did you mean 'qpsk'"),
        ({"modulation": [1, -1, 1j]}, "2, 4, 8"),
        ({"modulation": [1, 1]}, "all different"),
        ({"estimator": "perfect"}, "unknown estimator"),
        ({"estimator": lambda observation: np.ones(3)}, r"returned a channel shaped \(3,\)"),
        ({"estimator": lambda observation: (observation.channel, np.ones(3))}, "variances that broadcast"),
        ({"estimator": lambda observation: (observation.channel, 1j)}, "error variance that is not real"),
        ({"estimator": lambda observation: np.full((3, 2), 1e25)}, "channel far larger"),
        ({"estimator": lambda observation: (observation.channel, 1e50)}, "error variance far larger"),
        ({"grid": Grid(1e25 * PILOTS, DATA)}, "times the size of the constellation"),
        ({"decoder": "ldpc"}, "must be a function"),
        ({"decoder": lambda llr: None}, "returned None"),
        ({"decoder": lambda llr: llr[:, ::2]}, r"shaped \(1, 4\)"),
        ({"decoder": lambda llr: llr > 0}, "returned bits"),
        ({"decoder": lambda llr: llr * 1j}, "returned complex"),
        ({"decoder": lambda llr: llr * np.nan}, "returned NaN"),
        ({"decoder": lambda llr: (llr, llr, llr)}, "3 values"),
        ({"decoder": lambda llr: (llr, llr > 0)}, "for each frame"),
        ({"passes": 0}, "passes"),
        ({"phase_tracking": True}, "unknown phase_tracking"),
        ({"noise_var": -1}, "noise_var"),
        ({"delay_spread": 300e-9 / 1e-9}, "cycles an element"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_argument_is_refused(arguments, cause, rng):
    with pytest.raises(InputError, match=cause):
        receive_grid(
            **{"received": normal(rng, 1, 2, 2, 3), "grid": Grid(PILOTS, DATA), "modulation": "qpsk", **arguments}
        )


def small_frame(rng, pilot_size=1.0):
    pilots = np.zeros((14, 48, 1), complex)
    pilots[[2, 9]] = pilot_size
    data = ~pilots.any(axis=2)
    sent = pilots + data[..., None] * rng.choice([-1, 1], pilots.shape)
    return 1j * sent[None] + 0.1 * normal(rng, 1, 14, 48, 1), Grid(pilots, data)


def test_a_result_can_be_sent_to_another_process(rng):
    result = receive_grid(*small_frame(rng), "bpsk")
    copy = pickle.loads(pickle.dumps(result))
    for name in ("llr", "ok", "passes", "channel", "equalised", "noise_var", "selected", "hit"):
        np.testing.assert_array_equal(getattr(copy, name), getattr(result, name))


@pytest.mark.parametrize("estimator", ["hard", "em", "rl-em"])
@pytest.mark.parametrize("exponent", [-11, -8, -6, 6, 9])
def test_pilots_of_any_size_give_a_result_or_a_clear_error(exponent, estimator, rng):
    received, grid = small_frame(rng)[0], small_frame(rng, 10.0**exponent)[1]
    if abs(exponent) <= 6:
        assert np.isfinite(receive_grid(received, grid, "bpsk", estimator).llr).all()
    else:
        with pytest.raises(InputError, match="give both as sent"):
            receive_grid(received, grid, "bpsk", estimator)


def test_symbols_of_zeros_are_erased_and_do_not_pass_for_clean_ones(rng):
    received, grid = small_frame(rng)
    received[:, 4:] = 0
    result = receive_grid(received, grid, "bpsk")
    assert result.noise_var == pytest.approx([0.01], rel=0.35)
    assert abs(result.llr[0, 3 * 48 :]).max() < 1e-6 < abs(result.llr[0, : 3 * 48]).min()
