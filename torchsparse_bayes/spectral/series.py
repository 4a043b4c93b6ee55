"""From what users hold (dates, Series, masked arrays) to tensors of times and values."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import check_choice, require
from ..base.tensors import as_tensor, dtype_name, promoted
from ..core.solution import warn

_SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "years": 365.25 * 86400}
_SYMBOLS = {"seconds": "s", "minutes": "min", "hours": "h", "days": "d", "years": "yr"}  # astropy's
_JULIAN_1970 = 2440587.5


def read_times(t: Any, unit: str | None) -> tuple[Tensor, str | None, str]:
    """Return float64 times, their unit, and whether they were "numbers", "dates" or "durations".

    Dates count from 1970 UTC, in days unless ``unit`` says otherwise. A Quantity then keeps its own unit.
    """
    kind = "numbers"
    if hasattr(t, "jd1"):  # astropy's Time, or its TimeDelta
        unit, kind = unit or "days", "dates" if hasattr(t, "mjd") else "durations"
        check_choice("unit", unit, tuple(_SECONDS))
        t = t.utc if kind == "dates" and t.scale != "local" else t
        days = np.asarray(t.jd1) - _JULIAN_1970 * (kind == "dates") + np.asarray(t.jd2)
        t = np.where(t.mask, np.nan, days) * (_SECONDS["days"] / _SECONDS[unit])
    elif _is_quantity(t):
        unit = unit or {symbol: name for name, symbol in _SYMBOLS.items()}.get(str(t.unit), str(t.unit)) or None
        t, kind = t.to_value(_SYMBOLS.get(unit or "", unit)), "durations" if unit else kind
    if not isinstance(t, Tensor):
        t = t.to_timestamp() if hasattr(t, "to_timestamp") and not hasattr(t, "index") else t
        zoned = getattr(getattr(t, "dtype", None), "tz", None) is not None
        t = _filled(t.to_numpy("datetime64[ns]") if zoned else getattr(t, "values", t))
        if t.dtype == object and t.size and hasattr(t.flat[0], "year"):
            t = t.astype("datetime64[us]")
        if t.size and isinstance(t.flat[0], str):
            raise TypeError(f"t holds text, such as {str(t.flat[0])!r}; parse it first, as pandas.to_datetime does.")
        if t.dtype.kind in "mM":
            unit, kind = unit or "days", "dates" if t.dtype.kind == "M" else "durations"
            check_choice("unit", unit, tuple(_SECONDS))
            elapsed = t - np.datetime64(0, "s") if t.dtype.kind == "M" else t
            t = elapsed / np.timedelta64(1, "s") / _SECONDS[unit]
    times = as_tensor(t, "t").detach()
    if times.is_complex():
        raise ValueError("t must be real, got complex times.")
    require(~times.isinf(), "t", times, "finite (NaN marks a missing sample)")
    if times.is_floating_point() and times.dtype != torch.float64:
        known = times.nan_to_num()
        if not ((known == known.round()) & (known.abs() < 1 / torch.finfo(times.dtype).eps)).all():
            warn(
                f"t is {dtype_name(times)}, which has rounded the times by up to "
                f"{float(known.abs().max()) * torch.finfo(times.dtype).eps / 2:.2g}; make them in float64.",
                UserWarning,
            )
    return times.cpu().double(), unit, kind


def read_values(y: Any) -> Tensor:
    """Return the values, with NaN for the missing ones."""
    values = as_tensor(_filled(y) if np.ma.is_masked(y) else y, "y")
    if values.requires_grad and torch.is_grad_enabled():
        raise ValueError("y requires a gradient, but choosing lines has none; detach it, or use GIST(...).unroll(n).")
    require(~values.isinf(), "y", values, "finite (NaN marks a missing sample)")
    return promoted(values).resolve_conj()


def read_errors(dy: Any) -> Tensor:
    """Return the standard errors, with NaN for the samples to leave out."""
    errors = as_tensor(_filled(dy) if np.ma.is_masked(dy) else dy, "dy").detach()
    if errors.is_complex():
        raise ValueError("dy must be real, also for a complex series.")
    require(~(errors <= 0) & ~errors.isinf(), "dy", errors, "positive and finite (NaN leaves a sample out)")
    return errors.cpu().double()


def read_labels(groups: Any) -> Tensor:
    """Return a number for each label."""
    labels = np.asarray(groups.detach().cpu() if isinstance(groups, Tensor) else groups)
    numbers = np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[1]
    return torch.from_numpy(numbers.reshape(labels.shape).astype(float))


def read_frequencies(value: Any, name: str, unit: str | None) -> Tensor:
    """Return frequencies in float64 on the CPU, in cycles per ``unit``."""
    if _is_quantity(value):
        value = value.to_value(f"1/{_SYMBOLS.get(unit, unit)}") if unit else value.value
    # Python's numbers go through NumPy, where they keep all their digits.
    frequencies = as_tensor(value if isinstance(value, Tensor) else np.asarray(value), name).detach().cpu()
    if frequencies.is_complex():
        raise ValueError(f"{name} must be real, got complex values.")
    return frequencies.double()


def _is_quantity(value: Any) -> bool:
    return hasattr(value, "unit") and hasattr(value, "to_value")


def _filled(values: Any) -> np.ndarray:
    if not np.ma.is_masked(values):
        return np.asarray(values)
    if values.dtype.kind in "mM":
        return values.filled(values.dtype.type("NaT"))
    return (values if values.dtype.kind in "fc" else values.astype(float)).filled(np.nan)
