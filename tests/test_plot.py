"""The pictures hold the numbers that they claim to."""

import sys

import numpy as np
import pytest
import torch

import torchsparse_bayes as tsb
from tests.problems import sparse


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_recovery_shows_one_problem_with_its_bars(dtype):
    y, A, x = sparse(dtype=dtype)
    fit = tsb.EMSBL().solve(y, A)
    points, _, (bars,) = tsb.plot.recovery(fit, x, index=1).axes[0].containers[0]
    assert np.allclose(points.get_ydata().astype(float), fit.x[1].abs() if dtype.is_complex else fit.x[1])
    assert np.allclose(np.ptp(np.array(bars.get_segments())[..., 1], axis=1), 4 * fit.variance[1].sqrt())
    with pytest.raises(ValueError, match="index="):
        tsb.plot.recovery(fit)
    with pytest.raises(ValueError, match="truth has shape"):
        tsb.plot.recovery(fit, y, index=0)
    with pytest.raises(TypeError, match="solve"):
        tsb.plot.recovery(fit.x)


def test_convergence_is_the_history_above_its_least():
    y, A, _ = sparse(())
    fit = tsb.Lasso(0.1).solve(y, A, history=True)
    assert np.allclose(tsb.plot.convergence({"a": fit}).axes[0].lines[0].get_ydata(), fit.history - fit.history.min())
    with pytest.raises(ValueError, match="history=True"):
        tsb.plot.convergence({"a": tsb.Lasso(0.1).solve(y, A)})


def test_thresholds_show_the_rule_and_its_penalty():
    rules, costs = tsb.plot.thresholds({"soft": tsb.penalties.L1(1), "normal": tsb.priors.Gaussian()}).axes
    t = rules.lines[0].get_xdata()
    assert np.allclose(rules.lines[1].get_ydata(), t - t.clip(-1, 1))
    assert np.allclose(rules.lines[2].get_ydata(), t / 2)
    assert np.allclose(costs.lines[1].get_ydata(), t**2 / 2, atol=1e-3)


def test_chains_show_the_draws():
    y, A, _ = sparse((), m=5, n=4)
    fit = tsb.GaussianGibbs(n_samples=20, burn_in=2, tol=9.0).solve(y, A)
    assert np.array_equal(tsb.plot.chains(fit, coefficients=[2]).axes[0].lines[1].get_ydata(), fit.samples[1, :, 2])
    with pytest.raises(ValueError, match="no samples"):
        tsb.plot.chains(tsb.Lasso(0.1).solve(y, A))


def test_errors_stand_at_their_layers_and_their_times():
    net, level = tsb.plot.error_by_layer({"net": [-3, -7]}, {"lasso": -5}).axes[0].lines
    assert (net.get_xydata().tolist(), level.get_ydata()) == ([[1, -3], [2, -7]], [-5, -5])
    lines = tsb.plot.error_by_layer({"net": np.array([[-3, -4], [-7, -8]])}).axes[0].lines
    assert [list(line.get_ydata()) for line in lines] == [[-3, -7], [-4, -8]]
    net, lasso = tsb.plot.error_by_time({"net": (0.002, -7), "lasso": (0.5, -5)}, starred=["net"]).axes[0].lines
    assert (net.get_xydata().tolist(), net.get_marker(), lasso.get_marker()) == ([[2, -7]], "*", "o")


def test_images_keep_long_titles_in_the_frame():
    figure = tsb.plot.images({"a title that is a good deal wider than the picture under it": torch.eye(4)})
    figure.draw_without_rendering()
    (axes,) = figure.axes
    assert axes.title.get_window_extent().width < figure.bbox.width
    assert (axes.images[0].get_array() == torch.eye(4).numpy()).all()


def test_plots_take_what_users_hold():
    picture = np.array([[0, 51], [102, 255]], np.uint8)
    assert np.allclose(tsb.plot.images({"a": picture}).axes[0].images[0].get_array(), picture / 255)
    errors = torch.tensor([-1.0, -2.0], requires_grad=True)
    assert list(tsb.plot.error_by_layer({"a": errors}, {"b": errors[0]}).axes[0].lines[0].get_ydata()) == [-1, -2]
    with pytest.raises(ValueError, match="reshape a flat signal"):
        tsb.plot.images({"a": torch.ones(4)})
    with pytest.raises(TypeError, match="parts must map labels"):
        tsb.plot.thresholds([tsb.penalties.L1(1.0)])


def test_a_missing_extra_is_named_with_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r'needs matplotlib.*pip install "\.\[examples\]"'):
        tsb.plot.images({"a": torch.eye(2)})


def test_an_image_recovered_from_bytes_is_not_shown_white():
    picture = torch.linspace(-3, 260, 60).view(4, 5, 3)
    assert np.allclose(tsb.plot.images({"a": picture}).axes[0].images[0].get_array(), picture.clamp(0, 255) / 255)
    with pytest.raises(ValueError, match="colours last"):
        tsb.plot.images({"a": picture.movedim(-1, 0)})
