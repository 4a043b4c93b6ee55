"""The penalty interface."""

from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from ..base.part import Part, definer
from ..base.tensors import Value, like, resize

Prox = Callable[[Tensor], Tensor]


class Penalty(Part):
    """A cost on the coefficients. Subclass it with ``value`` and ``prox``; calling it gives the value.

    Set ``separable`` if it is a sum over coefficients and ``prox`` takes one step per coefficient: solvers then
    scale their steps to the columns. Set ``convex`` if it is: ``ADMM`` then takes longer steps.

    >>> import torch, torchsparse_bayes as tsb
    >>> class NonNegative(tsb.penalties.Penalty):
    ...     def value(self, x): return torch.where((x >= 0).all(-1), 0.0, torch.inf)
    ...     def prox(self, v, step=1.0): return v.relu()
    >>> tsb.ProximalGradient(NonNegative())(torch.tensor([1.0, -1.0]), torch.eye(2))
    tensor([1., 0.])
    """

    separable: ClassVar[bool] = False
    convex: bool = False
    without_gradient: ClassVar[tuple[str, ...]] = ()  # hyperparameters in which the prox only jumps

    def forward(self, x: Tensor) -> Tensor:
        return self.value(x)

    def value(self, x: Tensor) -> Tensor:
        """Return the penalty of each signal: ``[..., N]`` to ``[...]``."""
        raise NotImplementedError(f"{type(self).__name__} must define value(x).")

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        """Return the x that minimises ``|x - v|^2 / 2 + step * penalty(x)``; ``step`` is a number or ``[..., 1]``."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, step).")

    def prox_at(self, step: Value, reference: Tensor) -> Prox:
        """``prox`` at one step, for values like ``reference``. Its constants are computed once; see ``fixed_prox``."""
        return lambda v: self.prox(v, step)

    def slope(self, size: Tensor) -> Tensor:
        """Return the derivative in each coefficient's modulus. Only ``LLA`` needs it, and only of concave penalties."""
        raise NotImplementedError(f"{type(self).__name__} does not define slope(size).")


def fixed_prox(penalty: Penalty, step: Value, reference: Tensor) -> Prox:
    """``prox_at``, unless a subclass has replaced the prox that it stands for."""
    same = definer(type(penalty), "prox_at").prox is type(penalty).prox and "prox" not in penalty.__dict__
    return penalty.prox_at(step, reference) if same else Penalty.prox_at(penalty, step, reference)


class SizePenalty(Penalty):
    """A sum of one function of each coefficient's modulus. Its prox keeps signs and phases."""

    separable = True

    def value(self, x: Tensor) -> Tensor:
        return self.size_cost(x.abs()).sum(-1)

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        size = v.abs()
        new_size = self.shrink_size(size, like(step, v))
        return resize(v, size, new_size) if v.is_complex() else v.sign() * new_size

    def size_cost(self, size: Tensor) -> Tensor:
        raise NotImplementedError

    def shrink_size(self, size: Tensor, step: Tensor) -> Tensor:
        raise NotImplementedError
