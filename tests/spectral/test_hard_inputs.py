"""Awkward series, for every method. Lines are left unpolished, as polishing would hide what a method did."""

import numpy as np
import pytest

from tests.problems import distance
from tests.spectral.test_estimate import METHODS, assert_same, series, uneven
from torchsparse_bayes.spectral import baselines, estimate

T, LINES = np.arange(24.0), [(0.125, 3.0, 0.5), (0.3125, 1.5, -2.0)]
GRID = np.arange(17) / 32


@pytest.fixture(params=METHODS)
def find(request, monkeypatch):
    for solver in baselines._SOLVERS.values():  # what is tested here holds at every step
        monkeypatch.setattr(solver, "max_iter", min(solver.max_iter, 20 if request.param != "cg-slim" else 6))
    return lambda t, y, **options: estimate(
        t, y, **{"method": request.param, "polish": False, "frequencies": GRID, "cutoff": 0.3, **options}
    )


def test_julian_days_and_single_precision_values(find):
    t, grid = uneven(200, 30), np.arange(1, 181) / 30
    y = series(t, [(22 / 30, 2, 0), (2.2, 1, 1)]).astype(np.float32)
    found = find(t + 2_460_000, y, frequencies=grid)
    assert_same(found, find(t, y, frequencies=grid))
    assert found.frequencies[:2].tolist() == pytest.approx([22 / 30, 2.2])
    with pytest.warns(UserWarning, match="float32"):
        find((t + 2_460_000).astype(np.float32), y)


def test_dates_series_and_masks(find):
    pd = pytest.importorskip("pandas")
    y, dates, hidden = series(T, LINES, 0.1), np.datetime64("2021-03-01") + np.arange(24), T % 11 == 3
    expected = find(T[~hidden], y[~hidden])
    for t, values in ((dates, np.ma.array(y, mask=hidden)), (pd.DatetimeIndex(dates), pd.Series(y).mask(hidden))):
        found = find(t, values)
        assert_same(found, expected)
        assert found.unit == "days"
        assert distance(found.predict(t), expected.predict(T)) < 1e-6


def test_missing_values_in_one_series_of_four(find):
    y, known = series(T, LINES, 0.1, (4,)), ~np.isin(T, [0, 1, 10, 11, 17])
    before = find(T, y)
    y[1, ~known] = np.nan
    found = find(T, y)
    assert_same(found[1], find(T[known], y[1, known]))
    for k in (0, 2, 3):
        assert_same(found[k], before[k])


@pytest.mark.parametrize("polish", [False, True])
def test_a_grid_with_zero_and_one_half_and_a_constant_series(find, polish):
    t = np.delete(T, 4)
    y = np.stack([series(t, LINES, 0.1), series(t, [(0.5, 2.0, 0.0)], 0.1), np.full(23, 0.1), np.zeros(23)])
    found = find(t, y, polish=polish)
    assert float(found.frequencies[0, 0]) == pytest.approx(0.125, abs=2e-3)
    assert found[0].frequencies.max() < 0.45
    assert float(found.amplitudes[1, 0]) == pytest.approx(2, abs=0.3)
    assert found.count[2:].tolist() == [0, 0]
    assert np.allclose(found[2].predict([3, 500]), 0.1)


@pytest.mark.filterwarnings("error")
def test_dates_with_a_time_zone_count_the_hours_that_passed():
    pd = pytest.importorskip("pandas")
    dates = pd.date_range("2021-03-27 12:00", periods=24, freq="h", tz="Europe/Paris")  # the clocks change
    expected = estimate(T, series(T, LINES, 0.1), method="periodogram")
    for t in (dates, pd.Series(dates)):
        assert_same(estimate(t, series(T, LINES, 0.1), method="periodogram", unit="hours"), expected)
