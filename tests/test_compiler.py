"""The compiler's shortcuts, against the same functions run by Python and NumPy."""

import weakref

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import generators, normal
from rlchest.runtime import compiler
from rlchest.runtime.jit import Kernel, kernel, leaf
from rlchest.runtime.simd import load, log2, sum_of_lanes

small = st.integers(-9, 9)


def check(function, *arguments, rtol=0):
    """Each side gets its own copy of an array that owns its memory."""
    results = [
        each(*(np.copy(x) if isinstance(x, np.ndarray) and x.base is None else x for x in arguments))
        for each in (function, function.__wrapped__)
    ]
    for ours, expected in zip(*results, strict=True):
        if isinstance(expected, np.ndarray):
            np.testing.assert_array_equal(ours, expected, strict=True)
        else:
            np.testing.assert_allclose(ours, expected, rtol=rtol)


@kernel
def ranges(start, stop, step):
    first = second = third = 0
    for n in range(stop):
        first = 3 * first + n
    for n in range(start, stop):
        second = 3 * second + n
    for n in range(start, stop, step):
        for count, m in enumerate(range(n, 0, -4)):
            third += n * count + m
        third *= 2
    limits = (start, stop)
    return first, second, third, max(*limits), len(range(start, stop, step))


@given(small, small, small.filter(bool))
def test_ranges(start, stop, step):
    check(ranges, start, stop, step)


def test_a_step_of_zero_is_refused():
    with pytest.raises(ValueError, match="zero"):
        ranges(0, 1, 0)


@kernel
def parts(cube, i, start, stop):
    cube[i, -1, np.uintp(2)] = cube[-2, i, 0] > 20
    row = cube[i][1]
    return cube[i], cube[start:stop], cube[:, i, start:], cube[1, :stop][:, i], row[start:-1], row[i], cube[start:].size


@given(st.integers(-3, 2), small, small, st.booleans())
def test_indices_and_slices(i, start, stop, strided):
    cube = np.arange(120, dtype=np.int16).reshape(3, 4, 10)
    check(parts, cube[:, ::-1, ::2] if strided else cube.copy(), i, start, stop)


@kernel
def reshaped(values, rows, columns):
    return values.reshape(rows, columns), values.reshape((-1,)).view(np.int16), values.view(np.complex64)


@given(st.integers(0, 4), st.integers(1, 6), st.integers(-1, 6), st.sampled_from([-1, 1, 2, 3, 4]))
def test_views_are_numpys_or_are_refused_as_numpy_does(height, width, rows, columns):
    values = np.arange(height * width, dtype=np.float32).reshape(height, width)
    try:
        reshaped.__wrapped__(values, rows, columns)
    except ValueError:
        if (rows, values.size, width % 2) != (0, 0, 0):  # NumPy will not guess the other length, and Numba takes 0
            with pytest.raises(ValueError, match=r"size|negative|compatible"):
                reshaped(values, rows, columns)
    else:
        check(reshaped, values, rows, columns)


@kernel
def made(rows, columns):
    flags, like = np.zeros(rows, np.bool_), np.empty_like(np.empty((rows, columns), np.complex64))
    like.fill(2)
    for n in range(1, rows):
        flags[n] = not flags[n - 1]
    return flags, like, np.zeros((columns, rows)), np.ones(columns, like.dtype), np.full((rows, 2), 7)


@given(st.integers(0, 9), st.integers(0, 9))
def test_new_arrays(rows, columns):
    check(made, rows, columns)


@pytest.mark.parametrize("shape", [(-1, 1), (2, -2), (4, 1 << 61)])
def test_an_impossible_shape_is_refused(shape):
    with pytest.raises(ValueError, match=r"negative|too"):
        made(*shape)


@leaf
def tail(values):
    return values[1:].size


@kernel
def kept(values, own):
    chosen = np.ones(4) if own else values
    for _ in range(tail(values)):
        chosen = chosen[:]
    return values[1:][1:], chosen[1:]


@pytest.mark.parametrize("own", [False, True])
def test_a_view_keeps_its_memory_alive_and_no_longer(own):
    values = np.arange(4.0)
    watch, views = weakref.ref(values), kept(values, own)
    del values
    assert watch() is not None
    assert [list(each) for each in views] == [[2, 3], [1, 1, 1] if own else [1, 2, 3]]
    del views
    assert watch() is None


@kernel
def arithmetic(a, b, x, n):
    c = np.complex64(a)
    mixed = a * b, x * c, b * n, a + x, n - b, c / x, np.conj(a), c.conjugate(), np.exp(b), complex(n, x), b.imag**2
    return (*mixed, np.sqrt(x), np.log(x), np.exp(x), np.rint(a.real), int(-9 * x), n**2, min(n, x, 2), max(n, -n))


@given(generators, st.floats(0.1, 9), small)
def test_numbers(rng, x, n):
    check(arithmetic, *map(complex, normal(rng, 2)), x, n, rtol=1e-6)


@kernel
def extremes(a, b):
    return min(a, b), max(a, b)


@pytest.mark.parametrize("pair", [(np.nan, 1.0), (1.0, np.nan), (np.uint64(1 << 63), np.uint64(1))])
def test_min_and_max_treat_nan_and_large_numbers_as_python_does(pair):
    check(extremes, *pair)


def narrow(c, x):
    return c * x, c + 2.0, np.conj(c), x**2, np.sqrt(x), max(x, x), min(x, 1), int(x)


def in_lanes(values):
    return sum_of_lanes(log2(load(values, 0) * 2.0 + 1.0))


def test_a_numba_too_new_for_the_shortcuts_has_the_vector_type_too(monkeypatch):
    monkeypatch.setattr(compiler, "_NEWEST_TESTED", (0, 0))
    dispatcher, values = Kernel(in_lanes).dispatcher, np.arange(16, dtype=np.float32)
    monkeypatch.setattr(dispatcher, "_cache", numba.core.caching.NullCache())
    assert dispatcher(values) == pytest.approx(np.log2(2 * values + 1).sum(), abs=1e-3)


def test_a_numba_too_new_for_the_shortcuts_gives_the_same_types_and_values(monkeypatch):
    arguments, dispatchers = (np.complex64(1 + 2j), np.float32(3)), []
    for newest in (numba.version_info.short, (0, 0)):
        monkeypatch.setattr(compiler, "_NEWEST_TESTED", newest)
        dispatchers.append(Kernel(narrow).dispatcher)
        monkeypatch.setattr(dispatchers[-1], "_cache", numba.core.caching.NullCache())
        np.testing.assert_allclose(np.hstack(dispatchers[-1](*arguments)), np.hstack(narrow(*arguments)), rtol=1e-6)
    assert dispatchers[0].nopython_signatures == dispatchers[1].nopython_signatures
