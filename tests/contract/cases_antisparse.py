import torchsparse_bayes as tsb
from tests.contract.cases import Case
from tests.problems import least_peak, ridge_fit


def brief(kind, **own):
    """Chains far too short to mix, so with a tol to match; their distribution is tested elsewhere."""
    settings = {"n_samples": 4, "burn_in": 1, "n_chains": 16, "tol": 50.0, **own}
    return lambda unit, **options: kind(noise_std=0.2 * unit, **settings | options)


# These spread a signal out. Short chains start near the fit of least norm, and must fit y as they leave it.
SAMPLER = {"complex": False, "differentiable": False, "random": True, "misfit": 0.25, "depth": 4}
SAMPLER["target"] = lambda y, A, x: ridge_fit(y, A, 0)

CASES = [
    Case("FITRA", lambda u, **o: tsb.FITRA(0.3 * u, **o), matrix_free=True,
         target=lambda y, A, x: least_peak(y, A, 0.3), accuracy=0.02, misfit=0.08),
    Case("AntiSparseGibbs", brief(tsb.AntiSparseGibbs), **SAMPLER, unrolls=False, kernel=True, serial=True,
         accuracy=0.6),
    Case("AntiSparsePMALA", brief(tsb.AntiSparsePMALA, n_moves=3), **SAMPLER, kernel=True, accuracy=0.3),
    Case("GaussianGibbs", brief(tsb.GaussianGibbs), **SAMPLER, unrolls=False, accuracy=0.45),
]  # fmt: skip
