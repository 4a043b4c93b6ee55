import torchsparse_bayes as tsb
from tests.contract.cases import SHARP, Case
from tests.problems import NOISE, ridge_fit
from torchsparse_bayes.penalties import L1, MCP, ElasticNet
from torchsparse_bayes.priors import BernoulliGaussian, Gaussian

DIRECT = {"unrolls": False, "iterative": False}

CASES = [
    Case("CCM", lambda u, **o: tsb.CCM(BernoulliGaussian(0.1, u), noise_std=NOISE * u, **o), **SHARP,
         kernel=True, serial=True),
    Case("CCM-blind", lambda u, **o: tsb.CCM(**o), **SHARP, kernel=True, serial=True),
    Case("Lasso", lambda u, **o: tsb.Lasso(0.03 * u, **o), kernel=True, matrix_free=True),
    Case("LLA", lambda u, **o: tsb.LLA(MCP(0.1 * u), **o), kernel=True, matrix_free=True),
    Case("ProximalGradient", lambda u, **o: tsb.ProximalGradient(ElasticNet(0.03 * u, 0.01), **o), matrix_free=True),
    Case("ADMM", lambda u, **o: tsb.ADMM(L1(0.03 * u), **o), matrix_free=True),
    Case("VAMP", lambda u, **o: tsb.VAMP(BernoulliGaussian(0.1, u), noise_std=NOISE * u, **o), **SHARP,
         matrix_free=True),
    Case("VAMP-blind", lambda u, **o: tsb.VAMP(**o), **SHARP, matrix_free=True),
    Case("OMP", lambda u, **o: tsb.OMP(3, **o), unrolls=False, kernel=True, matrix_free=True),
    Case("LMMSE", lambda u, **o: tsb.LMMSE(Gaussian(0, u), noise_std=0.1 * u, **o), **DIRECT,
         matrix_free=True, target=lambda y, A, x: ridge_fit(y, A, 0.01), accuracy=1e-4),
    Case("SupportOracle", lambda u, **o: tsb.SupportOracle(**o), **DIRECT, matrix_free=True,
         keywords=lambda x: {"support": x != 0}),
]  # fmt: skip
