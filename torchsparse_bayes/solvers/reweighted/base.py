"""What IAA, SLIM, SPICE and LZA-F share. Their formulas apply where y and the columns have mean square one."""

from typing import Any, Unpack

from torch import Tensor

from ...base.checks import require
from ...base.tensors import abs2, nonzero, norm, safe_sqrt
from ...core import Layer, Options, Problem, Solver, attach
from ...operators.base import dense


class Reweighting(Solver):
    """A solver that refits a Gaussian model whose variances come from the last estimate."""

    default_tol = (1e-5, 1e-8)
    nearest_unrolled = "EMSBL or GIST"

    def __init__(self, *, paired: bool = False, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.paired = bool(paired)

    def check(self, problem: Problem) -> None:
        n = problem.A.shape[-1]
        require(not (self.paired and n % 2), "paired", True, f"False, as A has an odd number of columns, {n}")
        require(not (self.paired and problem.y.is_complex()), "paired", True, "False for a complex problem")
        self.column_sizes(problem)

    def pooled(self, power: Tensor) -> Tensor:
        """Each value's mean with its partner's, half the vector away."""
        return (power + power.roll(power.shape[-1] // 2, -1)) / 2 if self.paired else power

    def column_sizes(self, problem: Problem) -> Tensor:
        norms = dense(problem.A, type(self).__name__).column_norms()
        return nonzero(safe_sqrt(self.pooled(norms.square()) / problem.A.shape[-2]))

    def level(self, problem: Problem) -> Tensor:
        return problem.y_norm / problem.A.shape[-2] ** 0.5

    def normalised(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The matrix and y."""
        matrix = dense(problem.A).matrix / self.column_sizes(problem).unsqueeze(-2)
        return matrix, problem.y / self.level(problem)

    def unit(self, problem: Problem) -> Tensor:
        """The x of a normalised coefficient of one."""
        return self.level(problem) / self.column_sizes(problem)

    def power(self, problem: Problem, x: Tensor) -> Tensor:
        return self.pooled(abs2(x / self.unit(problem)))

    def restored(self, problem: Problem, coefficients: Tensor) -> Tensor:
        return coefficients.to(problem.y.dtype) * self.unit(problem)

    def matched(self, problem: Problem) -> Tensor:
        """Each column's fit to y by itself."""
        return problem.A.adjoint(problem.y) / (self.column_sizes(problem).square() * problem.A.shape[-2])

    def first(self, problem: Problem) -> Tensor:
        return self.matched(problem) if problem.x0 is None else problem.x0

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        return norm((state.x - previous.x) / self.unit(problem))

    def differentiate(self, problem: Problem, state: Any) -> Any:
        return attach(lambda z: z.replace(x=self.step(problem, z, Layer()).x), state, problem)
