import torchsparse_bayes as tsb
from tests.contract.cases import SHARP, Case
from tests.problems import NOISE
from torchsparse_bayes.priors import BesselK, ThreeLayer

CASES = [
    Case("FastSBL", lambda u, **o: tsb.FastSBL(**o), **SHARP, kernel=True),
    Case("FastSBL-3L", lambda u, **o: tsb.FastSBL(ThreeLayer(0.5, 1, u**2), noise_std=NOISE * u, **o), **SHARP,
         kernel=True),
    Case("EMSBL", lambda u, **o: tsb.EMSBL(**o), **SHARP, matrix_free=True),
    Case("EMSBL-2L", lambda u, **o: tsb.EMSBL(BesselK(0.5, u**-2), noise_std=NOISE * u, update="fixed_point", **o),
         **SHARP, matrix_free=True),
    Case("SpaRSA", lambda u, **o: tsb.SpaRSA(0.03 * u, **o), unrolls=False, matrix_free=True),
    Case("SpaRSA-reweighted", lambda u, **o: tsb.SpaRSA(0.03 * u, delta=0.1 * u, rounds=2, **o), unrolls=False,
         matrix_free=True),
]  # fmt: skip
