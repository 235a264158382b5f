"""The vector type and the small linear algebra, against NumPy."""

import subprocess
import sys

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from helpers import covariance, generators, hermitian, normal
from rlchest.runtime.linalg import correlate, invert
from rlchest.runtime.simd import exp2, load, log2, store


@numba.njit
def exp2_and_log2(x, powers, logarithms):
    for n in range(0, len(x), 16):
        store(powers, n, exp2(0.0 - load(x, n)))
        store(logarithms, n, log2(load(x, n)))


def test_exp2_and_log2_are_as_accurate_as_they_say():
    x = np.geomspace(1e-20, 99, 4096).astype(np.float32)
    powers, logarithms = np.empty_like(x), np.empty_like(x)
    exp2_and_log2(x, powers, logarithms)
    np.testing.assert_allclose(powers, np.exp2(-x.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(logarithms, np.log2(x.astype(float)), atol=1e-5)


@given(generators, st.integers(0, 40), st.integers(1, 11), st.integers(1, 19))
def test_correlate(rng, slots, left, right):
    a, b = normal(rng, 2, slots, left), normal(rng, 2, slots, right)
    np.testing.assert_allclose(correlate(a, b), hermitian(hermitian(b) @ a).conj(), atol=1e-4)


@numba.njit
def inverse(matrix, loading):
    out = np.empty_like(matrix)
    invert(matrix, loading, np.empty_like(matrix), out)
    return out


@given(generators, st.integers(1, 12), st.floats(0, 5))
def test_invert(rng, size, loading):
    (matrix,) = covariance(rng, 1, size)
    np.testing.assert_allclose(inverse(matrix, loading), np.linalg.inv(matrix + loading * np.eye(size)), atol=1e-10)


def test_a_kernel_is_compiled_again_when_one_that_it_imports_changes(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from rlchest.runtime.jit import kernel\nfrom inner import inner\n@kernel\ndef outer():\n    return inner()\n"
    )
    for value in (1, 22):
        (tmp_path / "inner.py").write_text(
            f"from rlchest.runtime.jit import leaf\n@leaf\ndef inner():\n    return {value}\n"
        )
        command = [sys.executable, "-c", "import outer; print(outer.outer())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == value
