import numba
import numpy as np
import pytest

from torchsparse_bayes.base.vectors import dot, largest, subtract_rows


@numba.njit
def exercise(target, factors, rows, index):
    subtract_rows(target, factors, rows, index)
    return dot(target, rows[0]), largest(target.real)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_every_length_agrees_with_numpy_and_stays_in_bounds(dtype):
    random = np.random.default_rng(0)
    for length in range(70):
        values = random.normal(size=(9, 80)) + (1j * random.normal(size=(9, 80)) if dtype is np.complex128 else 0)
        values, index = values.astype(dtype), np.array([3, 1, 4, 1, 5, 2])
        rows, factors, padded = values[:7].copy(), values[7], values[8].copy()
        rows[:, length:] = np.nan
        expected = padded[1 : length + 1] - factors[:6] @ rows[index, :length]
        product, top = exercise(padded[1 : length + 1], factors, rows, index)
        assert np.allclose(padded[1 : length + 1], expected, atol=1e-5)
        assert np.array_equal(padded[length + 1 :], values[8, length + 1 :])
        assert padded[0] == values[8, 0]
        assert product == pytest.approx(np.vdot(expected, rows[0, :length]), abs=1e-3)
        assert top == pytest.approx(expected.real.max(initial=0), abs=1e-5)
