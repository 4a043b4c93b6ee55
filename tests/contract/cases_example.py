"""The example's solver, written with the public hooks alone, keeps the same contract as the library's."""

from examples.own_solver import LogSum
from tests.contract.cases import Case

CASES = [Case("LogSum", lambda u, **o: LogSum(0.03 * u, 0.02, **o), kernel=True, matrix_free=True)]
