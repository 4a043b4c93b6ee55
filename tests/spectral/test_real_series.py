"""What measured series bring. ``--thorough`` draws many more of each."""

import io
import warnings

import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.signal import lfilter, lombscargle

from tests.problems import distance
from tests.spectral.test_estimate import METHODS, STEPS, assert_same, series
from torchsparse_bayes.spectral import estimate, estimation

TIDES = np.array([1.9322736, 2, 1.0027379, 0.9295357])


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def times(self, n, span):
        return np.sort(self.rng.uniform(0, span, n))

    def wave(self, t, frequency):
        return np.cos(2 * np.pi * (frequency * t + self.rng.random()))

    def white(self, *shape):
        return self.rng.standard_normal(shape)

    def red(self, n):
        return lfilter([1], [1, -0.9], self.white(n + 100))[100:]


@pytest.fixture
def draws(thorough):
    return lambda few, many: [Draw(seed) for seed in range(many if thorough else few)]


def only(found, frequencies, tol):
    return found.count == len(frequencies) and np.allclose(found.frequencies.sort().values, frequencies, 0, tol)


def assert_mostly(outcomes):
    """One series in a hundred has a false line by design."""
    outcomes = [bool(outcome) for outcome in outcomes]
    assert outcomes.count(False) <= len(outcomes) // 12, outcomes


def test_white_noise_gives_lines_as_often_as_asked(draws):
    cases = [(d.times(30, 1000), d.white(30)) for d in draws(50, 500)]
    t, y = map(np.stack, zip(*cases, strict=True))
    assert (estimate(t, y, fmax=2).count > 0).sum() <= 0.02 * len(y)
    assert 0.15 < (estimate(t, y, fmax=2, false_alarm=0.3).count > 0).double().mean() < 0.42


def test_correlated_noise_gives_no_lines_and_hides_none(draws):
    t = np.arange(300.0)
    y = np.stack([d.red(300) for d in draws(15, 200)])
    assert (estimate(t, y).count > 0).sum() <= 0.02 * len(y)
    assert estimate(t, y[0], noise="white").count > 2
    found = [estimate(t, d.red(300) + 0.8 * d.wave(t, 0.31)) for d in draws(4, 30)]
    assert_mostly(only(each, [0.31], 1e-3) for each in found)
    # The level of the noise is the spectrum of the process.
    expected = 2 / np.sqrt(300) / np.abs(1 - 0.9 * np.exp(2j * np.pi * found[0].grid.numpy()))
    assert np.median(np.abs(found[0].noise_level.numpy() / expected - 1)) < 0.15


def test_error_bars_uncover_a_line(draws):
    def finds(d):
        t, dy = d.times(120, 100), d.rng.choice([0.2, 3], 120)
        return only(estimate(t, 0.4 * d.wave(t, 0.23) + dy * d.white(120), dy=dy), [0.23], 2e-3)

    assert_mostly(map(finds, draws(4, 40)))


def test_each_instrument_has_its_own_offset():
    d = Draw(0)
    t, labels = d.times(400, 7000), np.repeat(["k", "j", "a"], [60, 270, 70])
    dy, clean = d.rng.uniform(0.8, 2, 400), 7 * d.wave(t, 1 / 1197) + 2 * d.wave(t, 1 / 75.78)
    y = clean + np.hypot(dy, 2) * d.white(400) + 300 * (labels == "j") - 80 * (labels == "a")
    found = estimate(t, y, dy=dy, groups=labels)
    assert found.periods.tolist() == pytest.approx([1197, 75.78], rel=0.01)
    assert np.abs(found.predict(t).numpy() - clean - 300).max() < 1.5
    for same in (labels.tolist(), labels.astype(object), np.unique(labels, return_inverse=True)[1]):
        assert_same(estimate(t, y, dy=1e6 * dy, groups=same), found)


def test_a_strong_line_outside_the_band_is_fitted_and_named(draws):
    def finds(d):
        t = d.times(100, 100)
        with pytest.warns(UserWarning, match=r"outside the band.* at 0\.0(2|19)") as caught:
            found = estimate(t, 20 * d.wave(t, 0.02) + d.wave(t, 0.31) + 0.3 * d.white(100), fmin=0.2, fmax=0.4)
        assert len(caught) == 1
        assert found.predict(t).std() < 1
        return only(found, [0.31], 1e-3)

    assert_mostly(map(finds, draws(12, 40)))


def test_a_hole_in_the_grid_is_outside_the_band_and_its_edge_is_inside():
    grid = np.r_[np.linspace(0.05, 0.1234, 40), np.linspace(0.35, 0.45, 50)]
    with pytest.warns(UserWarning, match=r"outside the band.* at 0\.31"):
        found = estimate(STEPS, series(STEPS, runs=(6,)), frequencies=grid)
    assert found.count.tolist() == [1] * 6
    assert 0.123 < found.frequencies.min() < found.frequencies.max() == 0.1234


@pytest.mark.filterwarnings("error")
def test_nightly_data_show_periods_under_a_day(draws):
    def finds(d):
        t, f = d.rng.choice(2000, 60, replace=False) + d.rng.uniform(-0.15, 0.15, 60), d.rng.uniform(1.4, 2.2)
        found = estimate(t, 0.3 * d.wave(t, f) + 0.1 * d.wave(t, 2 * f) + 0.03 * d.white(60))
        assert float(found.frequencies[0]) == pytest.approx(f, abs=1e-4)
        assert float(found.grid[found.periodogram.argmax()]) == pytest.approx(f, abs=1e-3)
        return only(found, [f, 2 * f], 1e-4)

    assert_mostly(map(finds, draws(4, 24)))


def test_few_nights_show_a_period_of_hours(draws):
    def finds(d):
        t, f = d.rng.choice(2000, 40, replace=False) + d.rng.uniform(-0.15, 0.15, 40), d.rng.uniform(6, 20)
        return only(estimate(t, 0.3 * d.wave(t, f) + 0.03 * d.white(40)), [f], 1e-4)

    assert_mostly(map(finds, draws(2, 24)))


def test_exposures_minutes_apart_over_years_need_no_band():
    d = Draw(0)
    nights = d.rng.choice(4000, 40, replace=False) + d.rng.uniform(-0.15, 0.15, 40)
    t = np.add.outer(nights, np.arange(3) / 1440).ravel()
    with pytest.warns(UserWarning, match=r"720, too many frequencies.* ends at 13\."):
        assert only(estimate(t, d.wave(t, 1 / 17) + 0.2 * d.white(120)), [1 / 17], 1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stamp", ["first day", "last day", "first weekday", "rounded years"])
def test_months_are_regular(stamp):
    d, months = Draw(0), np.delete(np.arange(240), np.r_[7, 100:130])
    starts = (np.datetime64("1990-01") + months).astype("datetime64[D]")
    dates = {"first day": starts, "last day": starts - 1, "first weekday": np.busday_offset(starts, 0, "forward")}
    t = dates.get(stamp, np.round(1990 + months / 12, 2))
    y = sum(d.wave(months / 12, h) for h in range(1, 6)) + 0.2 * d.white(len(t))
    assert only(estimate(t, y, unit="years"), np.arange(1, 6), 0.01)


def test_a_band_above_half_the_rate_of_months_takes_the_dates_as_exact():
    d, t = Draw(0), (np.datetime64("1990-01") + np.arange(120)).astype("datetime64[D]").astype(float) / 365.25
    assert only(estimate(t, d.wave(t, 7.3) + 0.01 * d.white(120), fmax=10), [7.3], 0.01)


def test_a_drift_is_not_taken_for_harmonics():
    d, t = Draw(2), np.arange(1000) / 25
    y = 3 * d.wave(t, 1) + d.wave(t, 2) + 0.012 * (t - 20) ** 2 + 0.1 * d.red(1000) + 0.2 * d.white(1000)
    assert only(estimate(t, y, harmonics=4), [1, 2], 0.01)


def test_outliers_that_hide_a_line_are_pointed_out():
    d = Draw(0)
    t = d.times(100, 100)
    y = 0.1 * d.wave(t, 0.23) + 0.03 * d.white(100)
    y[[5, 40, 77]] += [2, -1.5, 1]
    with pytest.warns(UserWarning, match="Outliers, 3 in all, "):
        errors = np.abs(y - estimate(t, y).predict(t).numpy())
    with warnings.catch_warnings(action="error"):
        assert only(estimate(t, np.where(errors > 10 * np.median(errors), np.nan, y)), [0.23], 1e-3)


@pytest.mark.parametrize("options", [{}, {"polish": False}, {"method": "periodogram"}])
def test_known_tones_are_kept_and_forecast(options):
    d, t = Draw(0), np.arange(365 * 24) / 24
    clean = sum(a * d.wave(t, f) for a, f in zip((1, 0.4, 0.2, 0), TIDES, strict=True))
    found = estimate(t[:720], clean[:720] + 0.3 * d.white(720), known=TIDES.tolist(), fmax=3, **options)
    assert found.frequencies.tolist() == TIDES.tolist()
    assert not found.frequency_std.any()
    assert found.false_alarm[2] < 1e-9 < 0.01 < found.false_alarm[3]
    assert (found.predict(t[720:]).numpy() - clean[720:]).std() < 0.05


def test_known_tones_may_be_close_or_outside_the_band():
    lines = [(0.2, 2.0, 1.0), (0.202, 1.0, 0.0), (0.45, 0.5, 2.0), (0.1, 0.3, 0.0)]
    found = estimate(STEPS, series(STEPS, lines, 0.01), known=[0.2, 0.202, 0.45], fmax=0.3)
    assert np.allclose(np.stack([found.frequencies, found.amplitudes, found.phases], -1), lines, atol=0.03)
    assert estimate(STEPS, series(STEPS, lines, 0.01), known=[0.2, 0.202, 0.45], max_lines=2).count == 3


def test_a_period_given_as_a_known_frequency_is_pointed_out():
    d, t = Draw(0), 9.9156 * np.arange(200)
    y = d.wave(t, TIDES[0]) + 0.1 * d.white(200)
    with pytest.warns(UserWarning, match="If that is a period, pass 1 / 365.25"):
        estimate(t, y, known=365.25)
    with warnings.catch_warnings(action="error"):  # a satellite sees the tides only by their aliases
        assert estimate(t, y, known=TIDES[0]).amplitudes.tolist() == pytest.approx([1], abs=0.03)


def test_harmonics_are_exact_multiples(draws):
    def finds(d):
        t = d.times(150, 100)
        y = sum(a * d.wave(t, 0.13 * h) for h, a in enumerate((0.3, 1, 0.3, 0.5), 1)) + 0.3 * d.white(150)
        found = estimate(t, y, fmax=0.4, harmonics=4)
        lines = found.frequencies.sort().values.tolist()
        return only(found, 0.13 * np.arange(1, 5), 1e-3) and lines == [h * lines[0] for h in range(1, 5)]

    assert_mostly(map(finds, draws(3, 24)))
    assert only(estimate(STEPS, series(STEPS), harmonics=5), [0.1234, 0.3117], 1e-3)
    folded = estimate(STEPS, series(STEPS, [(0.3, 2, 0), (0.6, 1, 0)]), harmonics=2)
    assert only(folded, [0.3, 0.4], 1e-3)


def test_the_three_errors_are_true(draws):
    d = Draw(0)
    t, dy = d.times(100, 100), d.rng.uniform(0.3, 1.2, 100)
    t = t - t.mean()
    y = 1.5 * np.cos(2 * np.pi * 0.21 * t + 1) + dy * d.white(len(draws(80, 400)), 100)
    found = estimate(t, y, dy=dy, fmax=0.5, max_lines=1)
    pairs = [(found.frequencies, found.frequency_std), (found.amplitudes, found.amplitude_std)]
    for values, errors in [*pairs, (found.phases, found.phase_std)]:
        assert float(values.std() / errors.mean()) == pytest.approx(1, abs=0.2)


def test_errors_are_those_of_nonlinear_least_squares():
    t = Draw(1).times(60, 100) ** 2 / 100
    t, y = t - t.mean(), series(t - t.mean(), [(0.1, 3.0, 0.5), (0.2, 1.5, -2.0)])

    def model(t, f, a, p, b, q, c):
        return series(t, [(f, a, p), (2 * f, b, q)], 0) + c

    errors = np.sqrt(curve_fit(model, t, y, [0.1, 3, 0.5, 1.5, -2, 0])[1].diagonal())
    found = estimate(t, y, harmonics=2, noise="white")
    assert np.allclose(found.frequency_std, errors[0] * np.array([1, 2]), rtol=1e-2)
    assert np.allclose(found.amplitude_std, errors[[1, 3]], rtol=1e-2)
    assert np.allclose(found.phase_std, errors[[2, 4]], rtol=1e-2)


def test_many_lines_of_one_size(draws):
    def finds(d):
        t, tones = np.arange(200.0), 0.02 + 0.023 * np.arange(20) + d.rng.uniform(0, 0.008, 20)
        return only(estimate(t, sum(d.wave(t, f) for f in tones) + 0.3 * d.white(200)), tones, 1e-3)

    assert_mostly(map(finds, draws(4, 40)))


def test_astropy_times_and_quantities():
    u, time = pytest.importorskip("astropy.units"), pytest.importorskip("astropy.time")
    y, plain = series(STEPS), estimate(STEPS, series(STEPS))
    dates = time.Time(59000 + STEPS, format="mjd")
    found = estimate(dates, y)
    assert_same(found, plain)
    assert found.unit == "days"
    assert distance(found.predict(dates.datetime64), plain.predict(STEPS)) < 1e-6
    assert_same(estimate(time.TimeDelta(STEPS, format="jd"), y), plain)
    hours = estimate(STEPS * u.h, y * u.m, dy=np.ones(100) * u.m, fmax=12 / u.d)
    assert_same(hours, plain)
    assert hours.unit == "hours"
    assert distance(hours.predict(60 * STEPS * u.min), plain.predict(STEPS)) < 1e-6
    assert distance(estimate(STEPS * u.h, y, unit="days").frequencies, 24 * plain.frequencies) < 1e-6


def test_the_false_alarm_is_baluevs():
    peer = pytest.importorskip("astropy.timeseries")
    d = Draw(2)
    t = d.times(200, 100)
    y = 0.6 * d.wave(t, 0.7) + d.white(200)
    found, scargle = estimate(t, y, fmax=2, noise="white"), peer.LombScargle(t, y)
    power = scargle.power(found.frequencies.numpy())
    assert found.false_alarm.numpy() == pytest.approx(scargle.false_alarm_probability(power, maximum_frequency=2), 0.1)


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_sees_weights_offsets_and_known_lines(method, polish):
    d, t = Draw(0), STEPS[:48]
    dy, labels = np.where(t % 5 == 2, 30, 0.1), t > 20
    y = series(t, [(0.125, 2, 0.5), (0.3123, 9, 0)], 0) + dy * d.white(48) + 50 * labels
    options = {"frequencies": np.arange(1, 24) / 48, "method": method, "polish": polish, "cutoff": 0.5}
    found = estimate(t, y, dy=dy, groups=labels, known=0.3123, **options)
    assert np.allclose(found.frequencies, [0.3123, 0.125], atol=1e-3)
    assert np.allclose(found.amplitudes, [9, 2], rtol=0.1)
    assert (found.false_alarm < 1e-6).all()


@pytest.mark.parametrize("n", [200, 700])
def test_the_published_method_whitens_for_red_noise(n):
    d, t = Draw(0), np.arange(float(n))
    y, options = 2 * d.red(n) + 2 * d.wave(t, 0.3), {"polish": False, "frequencies": np.arange(1, n // 2) / n}
    assert estimate(t, y, noise="red", **options).frequencies.tolist() == [0.3]
    assert estimate(t, y, **options).count > 3


def test_a_complex_series_takes_every_option():
    d = Draw(0)
    t, dy = d.times(200, 200), d.rng.uniform(0.1, 0.5, 200)
    clean = np.exp(2j * np.pi * np.outer(t, [-0.11, -0.22, 0.4])) @ [3, 2j, 1] + 5j * (t > 50)
    y = clean + dy * (d.white(200, 2) @ [1, 1j]) + 0.2 * (d.red(200) + 1j * d.red(200))
    found = estimate(t, y, dy=dy, groups=t > 50, known=[0.4], harmonics=2)
    assert found.frequencies.tolist() == pytest.approx([-0.11, -0.22, 0.4], abs=1e-4)
    assert found.frequencies[1] == 2 * found.frequencies[0]
    assert np.abs(found.predict(t).numpy() - clean)[t > 50].max() < 0.5


def test_copied_rows_count_once_and_a_missing_error_drops_its_sample():
    y, dy = series(STEPS), np.where(STEPS % 9 == 0, np.nan, 1 + STEPS % 2)
    kept = ~np.isnan(dy)
    expected = estimate(STEPS[kept], y[kept], dy=dy[kept])
    for found in (estimate(STEPS, y, dy=dy), estimate(*np.tile([STEPS, y], 3), dy=np.tile(dy, 3))):
        assert_same(found, expected)
        assert distance(found.amplitude_std, expected.amplitude_std) < 1e-9
    batch = estimate(STEPS, y, dy=np.stack([dy, np.ones(100)]))
    assert_same(batch[0], expected)
    assert_same(batch[1], estimate(STEPS, y))


@pytest.mark.parametrize("fmax", [0.5, 20])
def test_the_periodogram_is_weighted(fmax):
    d = Draw(0)
    t, dy = d.times(80, 100), d.rng.uniform(0.1, 1, 80)
    found, y = estimate(t, series(t), dy=dy, fmax=fmax), series(t)
    expected = lombscargle(t, y, 2 * np.pi * found.grid.numpy(), normalize=True, floating_mean=True, weights=dy**-2)
    assert np.allclose(found.periodogram**2 / (2 * np.cov(y, aweights=dy**-2, ddof=0)), expected, atol=1e-9)


def test_the_table_the_plot_and_the_bar(monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(estimation, "_QUIET", 0)
    for progress in (False, True):
        monkeypatch.setattr("sys.stderr", shown := io.StringIO())
        with warnings.catch_warnings(action="error"):
            found = estimate(STEPS, series(STEPS), progress=progress)
        assert ("series" in shown.getvalue()) == progress
    header, first = repr(found).splitlines()[1:3]
    assert header.split() == ["frequency", "+-", "period", "+-", "amplitude", "+-", "phase", "+-", "false", "alarm"]
    values = [found.frequencies, found.frequency_std, found.periods, found.frequency_std * found.periods**2]
    values += [found.amplitudes, found.amplitude_std, found.phases, found.phase_std, found.false_alarm]
    assert list(map(float, first.split())) == pytest.approx([float(value[0]) for value in values], rel=0.05)
    curves = {line.get_label(): line.get_ydata() for line in found.plot().axes[0].lines}
    assert np.allclose(curves["fitted noise"], 2 * float(found.noise_std) / 10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dy": np.zeros(100)}, "dy must be positive"),
        ({"dy": np.ones(7)}, "dy has shape"),
        ({"groups": ["a", "b"]}, "groups has shape"),
        ({"groups": np.arange(100)}, "fewer groups"),
        ({"known": [0.1, 0.0]}, "known must be"),
        ({"known": [[0.1]]}, "one vector"),
        ({"harmonics": 0}, "harmonics"),
        ({"harmonics": 2, "polish": False}, "harmonics must be 1"),
        ({"noise": "pink"}, "noise must be one of"),
        ({"false_alarm": 1}, "false_alarm must be"),
        ({"fmin": 0.3, "fmax": 0.2}, "fmin must be below"),
        ({"fmin": 0.7}, "from fmin"),
        ({"fmin": 0.1, "frequencies": [0.2]}, "fmin must be None"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        estimate(STEPS, series(STEPS), **change)
