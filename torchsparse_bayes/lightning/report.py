"""Comparing solvers on a test set."""

import copy
import json
import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from numba.core import event
from torch import Tensor, nn
from tqdm.auto import tqdm

from .. import metrics, plot
from ..base.checks import check_type
from ..base.extras import available
from ..core import Status
from ..core.bound import Bound
from ..core.solution import Solution
from ..core.unrolled import Unrolled
from ..operators.views import dtype_and_device
from .data.base import InverseData
from .module import check_same_map
from .trial import Trial, joint_score

_MOST_WARMED = 2**18  # entries of x, beyond which a first call would only double a long wait
# The heading of each figure in the table, and its label on an axis.
_FIGURES = {
    "nmse_db": ("NMSE dB", "NMSE (dB)"),
    "psnr_db": ("PSNR dB", "PSNR (dB)"),
    "held_out_db": ("held-out dB", "NMSE of held-out measurements (dB)"),
    "peak_db": ("peak dB", "change of the peak (dB)"),
}


@dataclass
class Report:
    """What :func:`compare` measured. It prints as a table.

    Attributes:
        rows: One dictionary per solver: ``method``, ``trained``, ``nmse_db``, ``psnr_db``, ``seconds_per_signal``,
            ``parameters``, ``backend``, and ``fell_short``, the number of problems that did not converge.
            Where the data have no truth, the two errors are NaN and the key ``metric`` stands in for them.
        by_layer: For each net, the ``metric`` after each layer.
        pictures: The truth and each reconstruction, if the data are images.
        metric: "nmse_db"; "held_out_db", the NMSE in predicting a tenth of the measurements from the others; or for
            OFDM, "peak_db". Lower is better.
        notes: Remarks on the data, printed below the table.
    """

    rows: list[dict[str, Any]] = field(default_factory=list)
    by_layer: dict[str, list[float]] = field(default_factory=dict)
    pictures: dict[str, Tensor] = field(default_factory=dict, repr=False)
    metric: str = "nmse_db"
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        width = max(len(str(name)) for name in ("method", *(row["method"] for row in self.rows))) + 2
        shown = {
            key: _FIGURES[key][0] for key in (("nmse_db", "psnr_db") if self.metric == "nmse_db" else [self.metric])
        }
        lines = [f"{'method':{width}}{'  '.join(shown.values())}  ms/signal  parameters  backend   fell short"]
        for row in self.rows:
            figures = "  ".join(f"{row[key]:{len(heading)}.2f}" for key, heading in shown.items())
            lines.append(
                f"{row['method']!s:{width}}{figures}  "
                f"{1e3 * row['seconds_per_signal']:9.3f}  {row['parameters']:10d}  {row['backend']:8}  "
                f"{row['fell_short']:10d}"
            )
        return "\n".join([*lines, *self.notes])

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write ``report.json`` and, if matplotlib is installed, the pictures. Return the files."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        # JSON has no NaN or inf.
        rows = [
            {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in r.items()} for r in self.rows
        ]
        (folder / "report.json").write_text(json.dumps(rows, indent=2) + "\n")
        figures = self._figures() if available("matplotlib") else {}
        for name, figure in figures.items():
            figure.savefig(folder / name, dpi=120)
        return [folder / name for name in ("report.json", *figures)]

    def _figures(self) -> dict[str, Any]:
        figures, label = {}, _FIGURES[self.metric][1]
        # The nets come first, so that each method has one colour in both plots.
        rows = {row["method"]: row for row in sorted(self.rows, key=lambda row: row["method"] not in self.by_layer)}
        if self.by_layer:
            levels = {name: row[self.metric] for name, row in rows.items() if name not in self.by_layer}
            figures["error_by_layer.png"] = plot.error_by_layer(self.by_layer, levels, label=label)
        if rows:
            points = {name: (row["seconds_per_signal"], row[self.metric]) for name, row in rows.items()}
            trained = [name for name, row in rows.items() if row["trained"]]
            figures["error_by_time.png"] = plot.error_by_time(points, starred=trained, label=label)
        if self.pictures:
            figures["reconstructions.png"] = plot.images(
                self.pictures, columns=3 if len(self.pictures) in (5, 6) else 4
            )
        return figures


def compare(solvers: Mapping[str, Any], data: InverseData, *, progress: bool = False, device: Any = None) -> Report:
    """Run each named solver or net on the test set of ``data``. A ``SupportOracle`` is given the true support.

    Times leave out compiling kernels, and a first small call that factorises A. ``device=None`` follows the Trainer
    that ``data`` was last used with. Solvers that are elsewhere are copied there.

    >>> import torchsparse_bayes as tsb
    >>> data = tsb.lightning.SyntheticData(shape=(20, 40), snr_db=30, n_test=8)
    >>> report = tsb.lightning.compare({"lasso": tsb.Lasso(0.02), "oracle": tsb.SupportOracle()}, data)
    >>> report.rows[1]["nmse_db"] < report.rows[0]["nmse_db"]
    True
    """
    if not isinstance(solvers, Mapping):
        raise TypeError(f'solvers must map names to solvers, as in {{"lasso": tsb.Lasso(0.1)}}; got {solvers!r}.')
    check_type("data", data, InverseData, "tsb.lightning.ArrayData(x, A, y=y)")
    device = device_of(data, device)
    trials = data.trials("test", device)
    x, report = trials[0].x, Report(metric=trials[0].metric, notes=data.remarks())
    truth = None if x is None else data.as_picture(x.cpu())
    if truth is not None:
        report.pictures["truth"] = truth
    if (measurement := data.measurement_picture()) is not None:
        report.pictures["measurement"] = measurement
    for name, given in tqdm(solvers.items(), "Comparing", disable=not progress):
        if not (isinstance(given, nn.Module) and hasattr(given, "solve")):
            raise TypeError(f"solvers[{name!r}] must be a solver or a net, got a {type(given).__name__}.")
        if isinstance(given, Bound):
            check_same_map(given, data.A)
        solver = on_device(given, device)
        solutions, times = zip(*(_timed(trial, solver, device) for trial in trials), strict=True)
        estimates, seconds = [solution.x for solution in solutions], sum(times) / sum(len(t.y) for t in trials)
        report.rows.append(
            {
                "method": name,
                # A net's parameters are offsets that start at zero.
                "trained": any(bool(parameter.any()) for parameter in solver.parameters()),
                "nmse_db": math.nan,
                "psnr_db": math.nan if x is None else data.test_psnr(estimates),
                report.metric: joint_score(trials, estimates),
                "seconds_per_signal": seconds,
                "parameters": sum(parameter.numel() for parameter in solver.parameters()),
                "backend": solutions[0].backend,
                "fell_short": sum(int((solution.status > Status.COMPLETED).sum()) for solution in solutions),
            }
        )
        if isinstance(solver.solver if isinstance(solver, Bound) else solver, Unrolled):
            layers: Any = [trial.run(solver, iterates=True).iterates for trial in trials]
            report.by_layer[name] = [joint_score(trials, layer) for layer in zip(*layers, strict=True)]
        if truth is not None and (picture := data.as_picture(estimates[0].cpu())) is not None:
            timing = "" if measurement is None else f", {seconds:.2f} s"
            report.pictures[f"{name}: {float(metrics.psnr_db(picture, truth)):.1f} dB{timing}"] = picture
    return report


def device_of(data: InverseData, device: Any) -> torch.device:
    """``device``, or else that of the data's Trainer, or else that of A."""
    if device is None:
        device = data.trainer.strategy.root_device if data.trainer else dtype_and_device(data.A)[1]
    return torch.empty(0, device=device).device  # with its index, as tensors give it


def on_device(solver: Any, device: torch.device) -> Any:
    there = all(tensor.device == device for tensor in (*solver.parameters(), *solver.buffers()))
    return solver if there else copy.deepcopy(solver).to(device)


def _timed(trial: Trial, solver: Any, device: torch.device) -> tuple[Solution, float]:
    """Run, and run again if that needed a kernel that was not ready, as a restart of a few problems can."""
    # A first small call fills the operator's caches.
    if trial.A.shape[-1] <= _MOST_WARMED:
        replace(trial, y=trial.y[:2], x=None if trial.x is None else trial.x[:2]).run(solver)
    for _ in range(2):
        with event.install_recorder("numba:compiler_lock") as compiling:
            begin = _now(device)
            solution = trial.run(solver)
            seconds = _now(device) - begin
        if not compiling.buffer:
            break
    return solution, seconds


def _now(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
