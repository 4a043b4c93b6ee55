import torchsparse_bayes as tsb
from tests.contract.cases import SHARP, Case
from tests.problems import NOISE
from torchsparse_bayes.priors import Gaussian
from torchsparse_bayes.states import Bernoulli


def mapmm(unit, **options):
    components = [Gaussian(0, 0.003 * unit), Gaussian(0, 1.5 * unit)]
    return tsb.MAPMM(components, Bernoulli(0.1), noise_std=NOISE * unit, **options)


CASES = [
    Case("MAPMM", mapmm, **SHARP, matrix_free=True),
    # The radius has to hold the noise of the suite's tallest problem, which biases the answers to the others.
    Case("BPDN", lambda u, **o: tsb.BPDN(0.22 * u, **o), unrolls=False, matrix_free=True, accuracy=0.095, misfit=0.09),
]
