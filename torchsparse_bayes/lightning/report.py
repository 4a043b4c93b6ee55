"""Comparing solvers on a test set."""

import json
import math
import os
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .. import metrics, plot
from .._extras import available
from ..core.solution import ConvergenceWarning, Solution, Status
from ..core.unrolled import Unrolled
from ..solvers.classical.oracle import SupportOracle
from .data.base import InverseData


@dataclass
class Report:
    """What :func:`compare` measured. It prints as a table.

    Attributes:
        rows: One dictionary per solver: ``method``, ``trained``, ``nmse_db``, ``psnr_db``, ``seconds_per_signal``,
            ``parameters``, ``backend``, and ``fell_short``, the number of problems that did not converge.
        by_layer: For each net, the NMSE in dB after each layer.
        pictures: The truth and each reconstruction, if the data are images.
    """

    rows: list[dict[str, Any]] = field(default_factory=list)
    by_layer: dict[str, list[float]] = field(default_factory=dict)
    pictures: dict[str, Tensor] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        width = max((len(row["method"]) for row in self.rows), default=0) + 2
        lines = [f"{'method':{width}}NMSE dB  PSNR dB  ms/signal  parameters  backend   fell short"]
        for row in self.rows:
            lines.append(
                f"{row['method']:{width}}{row['nmse_db']:7.2f}  {row['psnr_db']:7.2f}  "
                f"{1e3 * row['seconds_per_signal']:9.3f}  {row['parameters']:10d}  {row['backend']:8}  "
                f"{row['fell_short']:10d}"
            )
        return "\n".join(lines)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write ``report.json`` and, if matplotlib is installed, the pictures. Return the files."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        # JSON has no NaN or inf.
        rows = [
            {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in r.items()} for r in self.rows
        ]
        (folder / "report.json").write_text(json.dumps(rows, indent=2) + "\n")
        figures = {}
        if available("matplotlib") and self.by_layer:
            levels = {row["method"]: row["nmse_db"] for row in self.rows if row["method"] not in self.by_layer}
            figures["error_by_layer.png"] = plot.error_by_layer(self.by_layer, levels)
        if available("matplotlib") and self.pictures:
            figures["reconstructions.png"] = plot.images(self.pictures)
        for name, figure in figures.items():
            figure.savefig(folder / name, dpi=120)
        return [folder / name for name in ("report.json", *figures)]


def compare(solvers: Mapping[str, Any], data: InverseData, *, progress: bool = False) -> Report:
    """Run each named solver or net on the test set of ``data``. A ``SupportOracle`` is given the true support.

    Times leave out a first small call, which compiles kernels and factorises A.

    >>> import torchsparse_bayes as tsb
    >>> data = tsb.lightning.SyntheticData(shape=(20, 40), snr_db=30, n_test=8)
    >>> report = tsb.lightning.compare({"lasso": tsb.Lasso(0.02), "oracle": tsb.SupportOracle()}, data)
    >>> report.rows[1]["nmse_db"] < report.rows[0]["nmse_db"]
    True
    """
    if not isinstance(solvers, Mapping):
        raise TypeError(f'solvers must map names to solvers, as in {{"lasso": tsb.Lasso(0.1)}}; got {solvers!r}.')
    (y, x), report = data.test_set, Report()
    if (truth := data._picture(x)) is not None:
        report.pictures["truth"] = truth
    for name, solver in tqdm(solvers.items(), "Comparing", disable=not progress):
        run_quietly(solver, data, y[:2], x[:2])
        begin = time.perf_counter()
        solution = run_quietly(solver, data, y, x)
        seconds = time.perf_counter() - begin
        report.rows.append(
            {
                "method": name,
                # A net's parameters are offsets that start at zero.
                "trained": any(bool(parameter.any()) for parameter in solver.parameters()),
                "nmse_db": float(metrics.nmse_db(solution.x, x)),
                "psnr_db": float(metrics.psnr_db(solution.x, x, peak=data._peak())),
                "seconds_per_signal": seconds / len(y),
                "parameters": sum(parameter.numel() for parameter in solver.parameters()),
                "backend": solution.backend,
                "fell_short": int((solution.status > Status.COMPLETED).sum()),
            }
        )
        if isinstance(solver, Unrolled):
            layers: Any = run_quietly(solver, data, y, x, iterates=True).iterates
            report.by_layer[name] = [float(metrics.nmse_db(layer, x)) for layer in layers]
        if (picture := data._picture(solution.x)) is not None and truth is not None:
            report.pictures[f"{name}: {float(metrics.psnr_db(picture, truth)):.1f} dB"] = picture
    return report


def run_quietly(solver: Any, data: InverseData, y: Tensor, x: Tensor, **keywords: Any) -> Solution:
    """Solve in evaluation mode, with no gradient; the caller reads the status instead of a warning."""
    was_training = solver.training
    if isinstance(solver, SupportOracle):
        keywords["support"] = x != 0
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return solver.eval().solve(y, data.A, **keywords)
    finally:
        solver.train(was_training)
