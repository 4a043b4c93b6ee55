import torchsparse_bayes as tsb
from tests.contract.cases import Case


def brief(kind, **own):
    """Chains far too short to mix, so with a tol to match; their distribution is tested elsewhere."""
    settings = {"n_samples": 4, "burn_in": 1, "n_chains": 16, "tol": 50.0, **own}
    return lambda unit, **options: kind(noise_std=0.2 * unit, **settings | options)


# These spread a signal out, so they stay far from a sparse one.
SAMPLER = {"complex": False, "differentiable": False, "random": True, "accuracy": 0.95}

CASES = [
    Case("FITRA", lambda u, **o: tsb.FITRA(0.3 * u, **o), matrix_free=True, accuracy=1.3),
    Case("AntiSparseGibbs", brief(tsb.AntiSparseGibbs), **SAMPLER, unrolls=False, kernel=True, serial=True),
    Case("AntiSparsePMALA", brief(tsb.AntiSparsePMALA, n_moves=3), **SAMPLER, kernel=True),
    Case("GaussianGibbs", brief(tsb.GaussianGibbs), **SAMPLER, unrolls=False),
]
