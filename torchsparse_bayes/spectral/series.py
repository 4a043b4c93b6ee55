"""From what users hold (dates, Series, masked arrays) to tensors of times and values."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.checks import check_choice, require
from ..base.tensors import as_tensor, dtype_name, promoted
from ..core.solution import warn

_SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0, "years": 365.25 * 86400}


def read_times(t: Any, unit: str | None) -> tuple[Tensor, str | None, str]:
    """Return float64 times, their unit, and whether they were "numbers", "dates" or "durations".

    Dates count from 1970 UTC, in days unless ``unit`` says otherwise.
    """
    kind = "numbers"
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
    return times.double(), unit, kind


def read_values(y: Any) -> Tensor:
    """Return the values, with NaN for the missing ones."""
    values = as_tensor(_filled(y) if np.ma.is_masked(y) else y, "y")
    if values.requires_grad and torch.is_grad_enabled():
        raise ValueError("y requires a gradient, but choosing lines has none; detach it, or use GIST(...).unroll(n).")
    require(~values.isinf(), "y", values, "finite (NaN marks a missing sample)")
    return promoted(values).resolve_conj()


def _filled(values: Any) -> np.ndarray:
    if not np.ma.is_masked(values):
        return np.asarray(values)
    if values.dtype.kind in "mM":
        return values.filled(values.dtype.type("NaT"))
    return (values if values.dtype.kind in "fc" else values.astype(float)).filled(np.nan)
