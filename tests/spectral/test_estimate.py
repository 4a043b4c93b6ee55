import math

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit
from scipy.signal import lombscargle

import torchsparse_bayes as tsb
from tests.problems import distance
from torchsparse_bayes.penalties import L1, Group, HardRidge
from torchsparse_bayes.spectral import estimate, pipeline, scoring
from torchsparse_bayes.spectral.band import Band, Limits
from torchsparse_bayes.spectral.dictionary import Design, Dictionary
from torchsparse_bayes.spectral.noise import Noise
from torchsparse_bayes.spectral.path import Tuning, fit_path
from torchsparse_bayes.spectral.samples import Samples

METHODS = ["gist", "iaa", "slim", "cg-slim", "spice", "lzaf", "bp", "periodogram"]
STEPS = np.arange(1.0, 101)
TWO = [(0.1234, 3.0, 0.5), (0.3117, 1.5, -2.0)]


def series(t, lines=TWO, noise=0.3, runs=()):
    clean = sum(a * np.cos(2 * np.pi * f * t + phase) for f, a, phase in lines)
    return clean + noise * np.random.default_rng(0).standard_normal((*runs, len(t)))


def uneven(n, span):
    return np.random.default_rng(1).uniform(0, span, n)


def samples_of(t, y=None, dy=None, degree=0):
    ones = np.ones(len(t))
    return Samples("", t, t if y is None else y, ones if dy is None else dy, ones, degree, 2e-16)


def dictionary_of(t, grid, degree=0, parts=1, logs=(-math.inf, -math.inf, 0.0)):
    samples = samples_of(t, t * (1j if parts == 2 else 1), degree=degree)
    band = Band(samples, Limits(None, None, grid.numpy()))
    return Dictionary([Design(Noise(samples, logs), band, np.zeros(0))], torch.device("cpu"))


def assert_same(found, expected, tol=1e-6):
    assert found.count == expected.count > 0
    assert distance(found.frequencies, expected.frequencies) < tol
    assert distance(found.amplitudes, expected.amplitudes) < 100 * tol


def test_lines_errors_and_predictions_are_those_of_nonlinear_least_squares():
    def model(t, *p):
        return series(t, [p[:3], p[3:6]], 0) + p[6] + p[7] * t

    t, later = uneven(120, 100), np.linspace(90, 130, 9)
    y = series(t) + 5 + 0.2 * t
    best, covariance = curve_fit(model, t, y, [*TWO[0], *TWO[1], 5, 0.2])
    found = estimate(t, y, detrend=1)
    ours = torch.stack([found.frequencies, found.amplitudes, found.phases], -1).flatten()
    assert np.allclose(ours, best[:6], rtol=1e-3)
    assert np.allclose(found.frequency_errors, np.sqrt(covariance.diagonal()[[0, 3]]), rtol=1e-2)
    assert np.allclose(found.predict(later), model(later, *best), atol=1e-2)
    assert "2 lines" in repr(found)


@pytest.mark.parametrize("dense", [True, False])
def test_the_periodogram_is_lomb_scargle_and_the_operator_has_an_adjoint(dense, monkeypatch):
    monkeypatch.setattr("torchsparse_bayes.spectral.dictionary._DENSE_UP_TO", 2**18 * dense)
    t = uneven(60, 60)
    found = estimate(t, series(t), method="periodogram", polish=False)
    expected = lombscargle(t, series(t), 2 * np.pi * found.grid.numpy(), normalize=True, floating_mean=True)
    assert np.allclose(found.periodogram**2 / (2 * series(t).var()), expected, atol=1e-9)
    for grid, degree, parts in ((found.grid, 2, 1), (found.grid - 0.2001, 0, 2)):
        dictionary = dictionary_of(t, grid, degree, parts)
        columns, A = dictionary.columns(torch.arange(len(found.grid))[None])[0], dictionary.standardised(torch.float64)
        x, r = torch.randn(A.shape[1]).double(), torch.randn(A.shape[0]).double()
        assert distance(A(x), x @ columns) < 1e-9
        assert distance(A.adjoint(r), columns @ r) < 1e-9
        assert np.allclose(columns.square().mean(-1), 1)
        red = dictionary_of(t, grid, degree, parts, (-math.inf, 1.0, -3.0))
        columns, A = red.columns(torch.arange(len(grid))[None])[0], red.standardised(torch.float64)
        assert distance(A(x), x @ columns) < 1e-9
        assert distance(A.adjoint(r), columns @ r) < 1e-9
        assert float(columns.square().mean()) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("rule", "relaxation"), [("hard-ridge", 1.0), ("soft", 1.5)])
@pytest.mark.parametrize("kernels", [True, False])
def test_the_path_is_gist_and_its_score_is_scv_bic(rule, relaxation, kernels, monkeypatch):
    monkeypatch.setattr(scoring, "has_kernels", lambda x: kernels)
    dictionary = dictionary_of(STEPS[:53], torch.arange(1.0, 21).double() / 100)
    X = dictionary.columns(torch.arange(8, 16)[None])[0].T
    y, n = dictionary.detrend(torch.tensor(series(STEPS[:53], noise=2, runs=(1,))))[0], dictionary.n
    x0, tuning = 0.1 * torch.randn(16).double(), Tuning(rule=rule, relaxation=relaxation)
    path, ridge, lam = fit_path((X.T @ X)[None], (y @ X)[None], x0[None], tuning)
    eta = ridge.T / torch.linalg.matrix_norm(X, 2) ** 2
    penalty = Group(L1(lam.T) if rule == "soft" else HardRidge(lam.T, eta), torch.arange(16) % 8)
    assert distance(path[0], tsb.GIST(penalty, relaxation=relaxation, tol=0, max_iter=200)(y, X, x0=x0)) < 1e-9

    def by_hand(kept, r):
        Xs, error, fold = X[:, kept].numpy(), 0, np.arange(53) % 5
        load = (r + 53e-10) * np.eye(Xs.shape[1])
        for held in fold == np.arange(5)[:, None]:
            fit = np.linalg.solve(Xs[~held].T @ Xs[~held] + load, Xs[~held].T @ y.numpy()[~held])
            error += ((y.numpy()[held] - Xs[held] @ fit) ** 2).sum()
        return error, np.trace(np.linalg.solve(Xs.T @ Xs + load, Xs.T @ Xs)) * math.log(53)

    error, cost = torch.tensor([by_hand(x != 0, float(r)) for x, r in zip(path[0], ridge[0], strict=True)]).T
    for variance, expected in ((None, 53 * error.log() + cost), (torch.tensor([2.0]), 2 * error + cost)):
        scores = scoring.score_path(X.T[None], y[None], n, path[..., :8] != 0, ridge, variance)[0, 1:]
        assert distance(scores[scores.isfinite()], expected[scores.isfinite()]) < 1e-7
        assert scores.min() == pytest.approx(expected.min())


def test_the_kernels_agree_with_torch_on_a_wide_screen(monkeypatch):
    y, options = series(STEPS, runs=(2,)), {"polish": False, "keep": 35, "criterion": "linear"}
    compiled = estimate(STEPS, y, **options)
    monkeypatch.setattr(scoring, "has_kernels", lambda x: False)
    for k in range(2):
        assert_same(estimate(STEPS, y[k], **options), compiled[k], 1e-10)


def test_the_papers_signal_is_resolved_without_polishing():
    tones = [0.248, 0.25, 0.252, 0.398, 0.4]
    y = series(STEPS, list(zip(tones, [2, 4, 3, 3.5, 3], np.pi / np.array([4, 6, 3, 5, 2]), strict=True)), 1, (20,))
    found = estimate(STEPS, y, frequencies=np.arange(1, 251) / 500, polish=False)
    assert sum(sorted(found[k].frequencies.tolist()) == tones for k in range(20)) >= 12


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_two_tones(method):
    t, lines = STEPS[:40], [(0.125, 3.0, 0.5), (0.3, 2.5, -2.0)]
    y, options = series(t, lines, 0.1), {"method": method, "frequencies": np.arange(1, 21) / 40}
    plain, polished = estimate(t, y, polish=False, **options), estimate(t, y, **options)
    assert polished.count == 2
    for found in (plain, polished):
        assert np.allclose(torch.stack([found.frequencies, found.amplitudes, found.phases], -1)[:2], lines, rtol=0.12)


@pytest.mark.parametrize("method", METHODS)
def test_complex_series_have_lines_of_either_sign(method):
    t, lines = np.delete(STEPS[:26], [3, 11]), [(-0.125, 3.0, 0.5), (0.3, 2.0, -2.0)]
    noise = np.random.default_rng(0).standard_normal((24, 2)) @ [0.05, 0.05j]
    y = sum(a * np.exp(1j * (2 * np.pi * f * t + phase)) for f, a, phase in lines) + (2 - 1j) + noise
    options = {"method": method, "frequencies": np.arange(-19, 21) / 40}
    plain, polished = estimate(t, y, polish=False, **options), estimate(t, y, **options)
    assert polished.count == 2
    for found in (plain, polished):
        assert np.allclose(torch.stack([found.frequencies, found.amplitudes, found.phases], -1)[:2], lines, rtol=0.15)
    assert distance(polished.predict(t), torch.tensor(y - noise)) < 0.02
    assert float(polished.noise_std) == pytest.approx(0.05 * 2**0.5, rel=0.3)


def test_a_complex_tone_meets_its_bound_and_turns_with_y():
    t = np.arange(64.0)
    y = 2 * np.exp(2j * np.pi * 0.4993 * t) + np.random.default_rng(0).standard_normal((64, 2)) @ [0.1, 0.1j]
    found, turned = estimate(t, y), estimate(t, y * np.exp(0.7j))
    bound = (6 * float(found.noise_std) ** 2 / (4 * 64 * (64**2 - 1))) ** 0.5 / (2 * np.pi)  # Rife and Boorstyn
    assert found.count == 1
    assert float(found.frequency_errors) == pytest.approx(bound, rel=0.03)
    assert abs(float(found.frequencies) - 0.4993) < 3 * bound
    assert distance(turned.predict(t), found.predict(t) * np.exp(0.7j)) < 1e-6


def test_screening_widens_when_equal_lines_hide_each_other():
    tones = np.arange(3, 48, 4) / 100
    y = series(STEPS, [(f, 1, 7 * k * k) for k, f in enumerate(tones)], 0.02)
    found = estimate(STEPS, y, frequencies=np.arange(1, 50) / 100, polish=False, keep=1)
    assert np.allclose(found.frequencies[:12].sort().values, tones)
    assert estimate(STEPS, series(STEPS, [], 1), polish=False, keep=3).count == 0


def test_screening_widens():
    tones = np.arange(3, 48, 5) / 100
    y = series(STEPS, [(f, 0.8**k, 7 * k * k) for k, f in enumerate(tones)], 0.02)
    found = estimate(STEPS, y, frequencies=np.arange(1, 50) / 100, polish=False, keep=3)
    assert np.allclose(found.frequencies[:9].sort().values, tones)
    assert estimate(STEPS, y, max_lines=4).count <= 4


def test_a_distant_origin_and_single_precision_values():
    t = uneven(200, 30)
    y = series(t, [(0.731, 2, 0), (2.2, 1, 1)]).astype(np.float32)
    assert_same(estimate(t + 2_460_000, y), estimate(t, y))
    with pytest.warns(UserWarning, match="float32"):
        estimate((t + 2_460_000).astype(np.float32), y, method="periodogram")


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_no_units(unit):
    found, plain = estimate(STEPS * unit, series(STEPS) * unit), estimate(STEPS, series(STEPS))
    assert distance(found.frequencies * unit, plain.frequencies) < 1e-6
    assert distance(found.amplitudes / unit, plain.amplitudes) < 1e-6


def test_dates_series_and_masks():
    pd = pytest.importorskip("pandas")
    y, dates = series(STEPS), np.datetime64("2021-03-01") + np.arange(100)
    expected, hidden = estimate(STEPS, y), np.arange(100) % 17 == 3
    index = pd.DatetimeIndex(dates)
    for t in (dates, index, index.tz_localize("UTC"), index.to_period("D"), pd.Series(index), dates.tolist()):
        found = estimate(t, pd.Series(y))
        assert_same(found, expected)
        assert found.unit == "days"
        assert distance(found.predict(t), expected.predict(STEPS)) < 1e-6
    assert distance(estimate(dates, y, unit="hours").periods, 24 * expected.periods) < 1e-6
    for masked in (np.ma.array(y, mask=hidden), pd.Series(y, dtype="Float64").mask(hidden)):
        assert_same(estimate(STEPS, masked), estimate(STEPS[~hidden], y[~hidden]))


def test_each_series_of_a_batch_stands_alone():
    y = series(STEPS, runs=(4,))
    y[2] = 1e6 * series(STEPS, TWO[:1])
    before, known = estimate(STEPS, y), ~np.isin(np.arange(100), [0, 1, 40, 41, 77])
    y[1, ~known] = np.nan
    found = estimate(STEPS, y.reshape(2, 2, 100))
    assert found.count.tolist() == [[2, 2], [1, 2]]
    assert found.frequencies[1, 0, 1] == found.amplitudes[1, 0, 1] == found.phases[1, 0, 1] == 0
    assert found.predict(STEPS[:7]).shape == (2, 2, 7)
    assert_same(found[0, 1], estimate(STEPS[known], y[1, known]))
    for k in (0, 2, 3):
        assert_same(found[divmod(k, 2)], before[k])
    assert estimate(STEPS, y[:0]).count.shape == (0,)


@pytest.mark.parametrize("polish", [False, True])
def test_series_with_their_own_times_and_gaps_are_one_batch(polish, monkeypatch):
    t = np.stack([uneven(70, span) for span in (70, 66, 90, 70)])
    y = np.stack([series(row) + 0.1 * row for row in t])
    y[1, :9] = y[3, 40:42] = np.nan
    alone = [estimate(*pair, detrend=1, polish=polish, method="gist") for pair in zip(t, y, strict=True)]
    solve, sizes = pipeline.gist, []
    monkeypatch.setattr(pipeline, "gist", lambda *given: sizes.append(len(given[1])) or solve(*given))
    together = estimate(t, y, detrend=1, polish=polish, method="gist")
    assert sizes == [4]
    for k, expected in enumerate(alone):
        assert_same(together[k], expected)
        assert distance(together[k].predict(STEPS), expected.predict(STEPS)) < 1e-5
        for name in ("periodogram", "frequency_errors", "noise_std"):
            assert distance(getattr(together[k], name), getattr(expected, name)) < 1e-5


@pytest.mark.parametrize("polish", [False, True])
def test_no_spike_at_half_the_sampling_rate_and_no_line_in_a_constant(polish):
    t, options = np.delete(STEPS, [4, 50]), {"frequencies": np.linspace(0, 0.5, 101), "polish": polish}
    assert estimate(t, series(t, runs=(4,)), **options).frequencies.max() < 0.4
    found = estimate(t, series(t, [(0.5, 2.0, 0.0)], runs=(4,)), **options)
    assert np.allclose(found.amplitudes[:, 0], 2, atol=0.3)
    for level in (0.0, 0.1, np.float32(1e7 / 3)):
        flat = estimate(t, np.full(98, level), **options)
        assert flat.count == 0
        assert np.allclose(flat.predict([3, 500]), level)


def test_noise_has_no_lines_and_rounding_adds_none():
    assert (estimate(STEPS, series(STEPS, [], 1, (20,))).count == 0).sum() >= 18
    for dtype in (np.float32, np.float64):
        assert estimate(STEPS, (series(STEPS, noise=0) + 1000).astype(dtype)).count == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(99)}, "one time per value"),
        ({"t": STEPS * 1j}, "t must be real"),
        ({"y": np.full(100, np.inf)}, "y must be finite"),
        ({"y": np.full((2, 100), np.nan)}, "Series 0 has 0 distinct times"),
        ({"y": torch.ones(100, requires_grad=True)}, "requires a gradient"),
        ({"method": "music"}, "method must be one of"),
        ({"frequencies": [-0.1, 0.2]}, "frequencies must be zero or positive"),
        ({"fmax": 1e9}, "another fmax"),
        ({"detrend": -1}, "detrend"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        estimate(**{"t": STEPS, "y": STEPS, **change})


@pytest.mark.filterwarnings("error")
def test_a_grid_stops_where_regular_times_alias():
    t = np.delete(STEPS, [3, 40])
    with pytest.warns(UserWarning, match="half the sampling rate, 0.5,"):
        assert_same(estimate(t, series(t), fmax=2.5), estimate(t, series(t), fmax=0.5))
    t = uneven(100, 100)
    assert estimate(t, series(t, [(2.2, 1, 0)]), fmax=2.5).frequencies[0] == pytest.approx(2.2, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_line_among_the_aliases_of_bursts_is_reported():
    t = (np.arange(30.0)[:, None] + np.arange(3) / 144).ravel()
    y = series(t, [(1 / 7, 1, 0)], noise=0.2, runs=(4,))
    with pytest.warns(UserWarning, match=r"bursts, 1(\.00\d)? apart.* fmax=0\.(5|49)"):
        assert estimate(t, y).frequencies[:, 0].max() > 0.5
    assert estimate(t, y, fmax=0.5).periods.flatten().tolist() == pytest.approx([7] * 4, abs=0.15)
    t = np.concatenate([uneven(60, 10), 30 + uneven(40, 7)])  # bunched, but with no period
    assert estimate(t, series(t, [(1.7, 1, 0)])).frequencies[0] == pytest.approx(1.7, abs=0.01)


@pytest.mark.filterwarnings("error")
def test_a_prediction_at_another_kind_of_time_is_reported():
    durations = STEPS.astype("timedelta64[D]")
    dates = np.datetime64("2020-01-01") + durations
    for fitted, other in [(STEPS, dates), (dates, durations)]:
        spectrum = estimate(fitted, series(STEPS))
        spectrum.predict(fitted)
        with pytest.warns(UserWarning, match="but the fit was on"):
            spectrum.predict(other)
    with pytest.raises(TypeError, match="to_datetime"):
        estimate(dates.astype(str).tolist(), STEPS)


def test_real_series():
    datasets = pytest.importorskip("statsmodels.datasets")
    spots, co2 = datasets.sunspots.load_pandas().data, datasets.co2.load_pandas().data.co2
    assert estimate(spots.YEAR, spots.SUNACTIVITY).periods[0] == pytest.approx(11.0, abs=0.05)
    periods = estimate(co2.index, co2, detrend=2, unit="years").periods
    assert periods[periods < 5][:2].tolist() == pytest.approx([1.0, 0.5], abs=1e-3)
