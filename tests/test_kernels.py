"""The vector type and the small linear algebra, against NumPy."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import covariance, generators, hermitian, normal
from rlchest.runtime.jit import kernel
from rlchest.runtime.linalg import correlate, invert
from rlchest.runtime.simd import exp2, load, load_column, log2, store, store_column, unit_phasors, zeroed


@kernel
def exp2_and_log2(x, powers, logarithms):
    for n in range(0, len(x), 16):
        store(powers, n, exp2(0.0 - load(x, n)))
        store(logarithms, n, log2(load(x, n)))


@kernel
def zeros_in_a_kernel(rows, columns):
    return zeroed((rows, 3, columns), np.int16)


@given(st.integers(0, 9), st.integers(0, 70))
def test_zeroed_arrays_start_on_a_cache_line_in_a_kernel_and_outside(rows, columns):
    for array in (zeros_in_a_kernel(rows, columns), zeroed((rows, 3, columns), np.int16)):
        np.testing.assert_array_equal(array, np.zeros((rows, 3, columns), np.int16), strict=True)
        assert array.flags.c_contiguous
        assert array.ctypes.data % 64 == 0 or not array.size
        array += 1  # whatever gets this memory next must clear it


def test_zeroed_refuses_a_negative_length():
    with pytest.raises(ValueError, match="negative"):
        zeros_in_a_kernel(-1, -1)


def test_links_and_help_import_neither_numba_nor_scipy():
    script = """
import contextlib, sys
from rlchest.cli.main import main
main(["links"])
for command in ("tx", "channel", "rx", "wifi", "info"):
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
print(sorted({"numba", "llvmlite", "scipy", "gnuradio"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1] == "[]"


def test_exp2_and_log2_are_as_accurate_as_they_say():
    x = np.geomspace(1e-20, 99, 4096).astype(np.float32)
    powers, logarithms = np.empty_like(x), np.empty_like(x)
    exp2_and_log2(x, powers, logarithms)
    np.testing.assert_allclose(powers, np.exp2(-x.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(logarithms, np.log2(x.astype(float)), atol=1e-5)


@kernel
def through_lanes(source, target, cycles, phasors):
    for column in range(source.shape[1]):
        store_column(target, column, load_column(source, column))
    store_column(phasors, 0, unit_phasors(load_column(cycles, 0)))


@given(generators, st.integers(0, 20), st.integers(1, 5), st.sampled_from([np.float32, np.complex64]))
def test_columns_move_at_most_16_rows_and_fill_the_rest_with_zeros(rng, rows, columns, kind):
    values = normal(rng, 20, 10).astype(np.complex64).view(kind)
    source, cycles = values[:rows, : 2 * columns : 2], rng.uniform(-3, 3, (16, 1)).astype(np.float32)
    expected = np.vstack([source[:16], np.zeros((16, columns))])
    for kept in (rows, 20):
        target, phasors = np.full((20, 10), 7, kind), np.empty((16, 1), np.complex64)
        through_lanes(source, target[:kept, : 2 * columns : 2], cycles, phasors)
        written = np.full((20, 10), 7, kind)
        written[: min(kept, 16), : 2 * columns : 2] = expected[: min(kept, 16)]
        np.testing.assert_array_equal(target, written)
    np.testing.assert_allclose(phasors, np.exp(2j * np.pi * cycles.astype(float)), atol=1e-5)


@given(generators, st.integers(0, 40), st.integers(1, 11), st.integers(1, 19))
def test_correlate(rng, slots, left, right):
    a, b = normal(rng, 2, slots, left), normal(rng, 2, slots, right)
    np.testing.assert_allclose(correlate(a, b), hermitian(hermitian(b) @ a).conj(), atol=1e-4)


@kernel
def inverse(matrix, loading):
    out = np.empty_like(matrix)
    invert(matrix, loading, np.empty_like(matrix), out)
    return out


@given(generators, st.integers(1, 12), st.floats(0, 5))
def test_invert(rng, size, loading):
    (matrix,) = covariance(rng, 1, size)
    np.testing.assert_allclose(inverse(matrix, loading), np.linalg.inv(matrix + loading * np.eye(size)), atol=1e-10)
