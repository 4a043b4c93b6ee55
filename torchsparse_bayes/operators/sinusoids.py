"""A dictionary of sinusoids at any times."""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from ..base.checks import broadcast, check_choice, readable
from ..base.devices import limited
from ..base.linalg import apply, apply_adjoint
from ..base.tensors import as_parts, as_tensor, complex_dtype, from_parts, widened, working_dtype
from .base import Operator, check_size, kept
from .nufft import UnevenTransform, inverse_fft, unit_waves
from .views import cached, dtype_and_device, view_of

_FAST_FROM = 2**18  # entries, above which a structured product beats the matrix
_MATRIX_UP_TO = 2**26  # entries, above which not even an unstructured matrix is stored
_BLOCK = 2**21  # entries in the work space of one block
_SLIP = 1e-7  # the most cycles by which a fast form may round a phase


class _Lattice(NamedTuple):
    """Times and frequencies as the slots and bins of an FFT."""

    size: int
    slots: Tensor
    bins: Tensor


class Sinusoids(Operator):
    """Columns ``cos(2 pi f (t - origin))`` for each of D frequencies, then the sines: ``[..., M, 2 D]``.

    ``origin`` is the mean time. Times and frequencies stay in float64, and so do the phases, whatever the problem's
    precision; they do not set that precision.

    Args:
        times: ``[..., M]``, in any order and at any spacing.
        frequencies: ``[..., D]``, in cycles per unit of time.
        complex: Whether the columns are ``exp(2j pi f (t - origin))`` instead: ``[..., M, D]``.
        form: "matrix" stores the matrix. "fft" needs one vector of regular times, gaps allowed, and frequencies that
            are multiples of one over a whole number of time steps. "nufft" takes any times, and constant,
            evenly spaced frequencies; it is as fast, and exact to rounding. "blocks" takes anything and stores
            little. "auto" chooses, and is "matrix" when times or frequencies need a gradient.

    >>> import torch, torchsparse_bayes as tsb
    >>> A = tsb.operators.Sinusoids([9.5, 10.0, 10.5], [1 / 3])
    >>> A(torch.tensor([2.0, 0.0])), A.groups
    (tensor([1., 2., 1.]), tensor([0, 0]))
    """

    times: Tensor
    frequencies: Tensor
    keeps_precision = True  # `.float()` would round the times

    def __init__(
        self,
        times: Any,
        frequencies: Any,
        *,
        complex: bool = False,
        form: Literal["auto", "matrix", "fft", "nufft", "blocks"] = "auto",
    ) -> None:
        super().__init__()
        check_choice("form", form, ("auto", "matrix", "fft", "nufft", "blocks"))
        self.complex, self.is_complex, self.form = bool(complex), bool(complex), form
        for name, given in (("times", times), ("frequencies", frequencies)):
            value = as_tensor(given, name)
            if value.ndim == 0 or value.shape[-1] == 0:
                raise ValueError(f"{name} must hold at least one value along its last axis, got {list(value.shape)}.")
            self.declare(name, kept(value if value.requires_grad else widened(value)), per="batch", event_dims=1)
        broadcast("frequencies", self.frequencies.shape[:-1], self.times.shape[:-1])
        if form in ("fft", "nufft"):
            self._choose_form()

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        if self.times.dtype == torch.float64 and limited(fn(self.times.new_empty(0, dtype=torch.bool))):
            drift = (self.times - self.times.float()).abs().max() * self.frequencies.abs().max()
            if drift > 1e-3:
                raise ValueError(
                    f"This device has no float64, and float32 would move the phases by {float(drift):.2g} cycles. "
                    "Subtract the first time from all the times, or move to_dense() there instead."
                )
        return super()._apply(fn, recurse)

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        batch = broadcast("frequencies", self.frequencies.shape[:-1], self.times.shape[:-1])
        return (*batch, self.times.shape[-1], self.frequencies.shape[-1] * (1 if self.complex else 2))

    @property
    def origin(self) -> Tensor:
        """``[...]``, the time at which every phase is zero."""
        return widened(self.times).mean(-1)

    @property
    def groups(self) -> Tensor:
        """The frequency's number for each column, as ``penalties.Group`` and ``Screening`` take it."""
        return torch.arange(self.shape[-1], device=self.times.device) % self.frequencies.shape[-1]

    def forward(self, x: Tensor) -> Tensor:
        view, x = self._with(as_tensor(x, "x"))
        if cached(view, "form", view._choose_form) == "matrix":
            return apply(cached(view, "matrix", view._materialise), x)
        if self.complex:
            return view._synthesise(x)
        return _by_parts(lambda v: view._synthesise(from_parts(v).conj()).real, x)

    def adjoint(self, r: Tensor) -> Tensor:
        view, r = self._with(as_tensor(r, "r"))
        if cached(view, "form", view._choose_form) == "matrix":
            return apply_adjoint(cached(view, "matrix", view._materialise), r)
        if self.complex:
            return view._correlate(r.conj()).conj().resolve_conj()
        return _by_parts(lambda v: as_parts(view._correlate(v.to(complex_dtype(v.dtype)))), r)

    def to_dense(self, dtype: torch.dtype | None = None) -> Tensor:
        """Return the matrix ``[..., M, N]``, in the precision of ``dtype`` or else the default one."""
        if dtype is not None or self.call_view is None:
            return self._with(self.times.new_zeros((), dtype=dtype or torch.get_default_dtype()))[0].to_dense()
        check_size(self, "to_dense", self.shape)
        return self._materialise()

    def _with(self, vector: Tensor) -> tuple[Self, Tensor]:
        dtype = working_dtype(vector.dtype)
        dtype = complex_dtype(dtype) if self.complex else dtype
        return view_of(self, dtype, vector.device), vector.to(dtype)

    def _choose_form(self) -> str:
        constant = readable(self.times) and not (self.times.requires_grad or self.frequencies.requires_grad)
        if self.form == "fft" and not (constant and self._lattice()):
            raise ValueError(
                "form='fft' needs one constant vector of regular times (gaps are allowed), and frequencies that are "
                "multiples of 1 / (L * time step) for a whole number L; use form='auto'."
            )
        if self.form == "nufft" and not self._is_even():
            raise ValueError(
                "form='nufft' needs constant frequencies that are evenly spaced in float64; use form='auto'."
            )
        if self.form != "auto":
            return self.form
        if not constant or math.prod(self.shape[-2:]) <= _FAST_FROM:
            return "matrix"
        if self._lattice():
            return "fft"
        (m, n), entries = self.shape[-2:], math.prod(self.shape)
        if m * n > 4 * _FAST_FROM and m >= 32 and n >= 512 and self._is_even():
            return "nufft"
        return "blocks" if entries > (_MATRIX_UP_TO if self._factors() is None else 16 * _FAST_FROM) else "matrix"

    def _angles(self, frequencies: Tensor) -> Tensor:
        """``[..., M, K]``, in float64."""
        elapsed = widened(self.times) - self.origin.unsqueeze(-1)
        return 2 * math.pi * elapsed.unsqueeze(-1) * widened(frequencies).unsqueeze(-2)

    def _waves(self, frequencies: Tensor) -> Tensor:
        return unit_waves(self._angles(frequencies), dtype_and_device(self)[0])

    def _materialise(self) -> Tensor:
        dtype = dtype_and_device(self)[0]
        width = max(_BLOCK // math.prod(self.shape[:-1]) if 0 not in self.shape else 1, 1)
        waves = [self._waves(part) for part in self.frequencies.split(width, -1)]
        parts = waves if self.complex else [wave.real for wave in waves] + [wave.imag for wave in waves]
        return torch.cat(parts, -1).to(dtype)

    def _lattice(self) -> _Lattice | None:
        return cached(self, "lattice", lambda: _find_lattice(self.times, self.frequencies))

    def _step(self) -> Tensor:
        f = widened(self.frequencies)
        return (f[..., -1:] - f[..., :1]) / max(f.shape[-1] - 1, 1)

    def _is_even(self) -> bool:
        """Whether the frequencies are constant, and evenly spaced but for rounding."""
        f = self.frequencies
        if not readable(f) or f.requires_grad:
            return False
        slip = f - f[..., :1] - self._step() * torch.arange(f.shape[-1], device=f.device)
        return bool((slip.abs() <= 2e-15 * f.abs().amax(-1, keepdim=True)).all())

    def _uneven(self) -> UnevenTransform:
        def build() -> UnevenTransform:
            elapsed, f = widened(self.times) - self.origin.unsqueeze(-1), widened(self.frequencies)
            return UnevenTransform(elapsed, f[..., :1], self._step(), f.shape[-1], dtype_and_device(self)[0])

        return cached(self, "nufft", build)

    def _factors(self) -> tuple[Tensor, Tensor] | None:
        """For evenly spaced frequencies, coarse and fine waves whose products are all the columns."""

        def build() -> tuple[Tensor, Tensor] | None:
            f, count = self.frequencies, self.frequencies.shape[-1]
            if not readable(f) or f.requires_grad or self.times.requires_grad:
                return None
            offsets = self._step() * torch.arange(count, device=f.device)
            if (f - f[..., :1] - offsets).abs().max() * (self.times.max() - self.times.min()) > _SLIP:
                return None
            width = math.isqrt(count)
            return self._waves(f[..., ::width]).mT.contiguous(), self._waves(offsets[..., :width])

        return cached(self, "factors", build)

    def _blocks(self, vectors: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Coarse waves ``[..., a, M]`` and fine ones ``[..., M, b]``, for runs of a b consecutive frequencies."""
        rows = max(_BLOCK // max(math.prod(vectors.shape[:-1]) * self.times.shape[-1], 1), 1)
        factors = self._factors()
        if factors is not None:
            return ((coarse, factors[1]) for coarse in factors[0].split(rows, -2))
        ones = vectors.new_ones(1, self.times.shape[-1])
        return ((ones, self._waves(part)) for part in self.frequencies.split(max(_BLOCK // self.times.numel(), 1), -1))

    def _turn(self) -> Tensor:
        """The factor that moves each phase from the first time, where the FFT starts, to the origin."""
        dtype = dtype_and_device(self)[0]
        return cached(
            self, "turn", lambda: unit_waves(2 * math.pi * self.frequencies * (self.times.min() - self.origin), dtype)
        )

    def _synthesise(self, z: Tensor) -> Tensor:
        """The sum over frequencies of z times the complex waves."""
        form = cached(self, "form", self._choose_form)
        if form == "nufft":
            return self._uneven().synthesise(z)
        lattice = self._lattice() if form == "fft" else None
        if lattice is not None:
            return _transform(z * self._turn(), lattice.bins, lattice.slots, lattice.size)
        total, first = z.new_zeros(()), 0
        for coarse, fine in self._blocks(z):
            a, b = coarse.shape[-2], fine.shape[-1]
            part = z[..., first : first + a * b]
            part = torch.nn.functional.pad(part, (0, a * b - part.shape[-1])).unflatten(-1, (a, b))
            total, first = total + (part @ fine.mT * coarse).sum(-2), first + a * b
        return total

    def _correlate(self, r: Tensor) -> Tensor:
        """The sum over times of r times the complex waves, which are not conjugated."""
        form = cached(self, "form", self._choose_form)
        if form == "nufft":
            return self._uneven().correlate(r)
        lattice = self._lattice() if form == "fft" else None
        if lattice is not None:
            return _transform(r, lattice.slots, lattice.bins, lattice.size) * self._turn()
        parts = [(r.unsqueeze(-2) * coarse @ fine).flatten(-2) for coarse, fine in self._blocks(r)]
        return torch.cat(parts, -1)[..., : self.frequencies.shape[-1]]


def _by_parts(real_map: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    return torch.complex(real_map(v.real), real_map(v.imag)) if v.is_complex() else real_map(v)


def _transform(values: Tensor, sources: Tensor, targets: Tensor, size: int) -> Tensor:
    spread = values.new_zeros(*values.shape[:-1], size).scatter_add(-1, sources.expand(values.shape), values)
    return inverse_fft(spread)[..., targets]


def _spacing(values: Tensor) -> float | None:
    """The step of the lattice on which the values would lie, if they lie on one."""
    distinct = values.unique()
    if len(distinct) < 2:
        return None
    extent = float(distinct[-1] - distinct[0])
    return extent / round(extent / float(distinct.diff().min()))


def _find_lattice(times: Tensor, frequencies: Tensor) -> _Lattice | None:
    step = _spacing(times) if times.ndim == frequencies.ndim == 1 else None
    resolution = step and _spacing(torch.cat([frequencies, frequencies.new_zeros(1)]))
    if not step or not resolution or not 1 <= 1 / (step * resolution) <= 64 * (len(times) + len(frequencies)):
        return None
    # Frequencies may take every second or third bin of a transform whose length that does not divide.
    size = Fraction(1 / (step * resolution)).limit_denominator(4).numerator
    slots, bins = (times - times.min()) / step, frequencies * step * size
    slip = (slots - slots.round()).abs().max() * bins.abs().max() + (bins - bins.round()).abs().max() * slots.max()
    return _Lattice(size, slots.round().long() % size, bins.round().long() % size) if slip <= _SLIP * size else None
