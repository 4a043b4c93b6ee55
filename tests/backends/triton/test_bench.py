import runpy
from pathlib import Path

import pytest
import torch

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"


@pytest.mark.skipif(torch.cuda.is_available(), reason="Triton was loaded for the card, without its interpreter")
def test_the_benchmark_for_cards_runs_dry(monkeypatch, capsys):
    monkeypatch.syspath_prepend(BENCHMARKS)
    runpy.run_path(str(BENCHMARKS / "gpu.py"))["main"](["--dry", "--double"])
    rows = [line[2:-2].split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
    agreement, times = rows[2:10], rows[12:]
    assert max(float(row[1].split(",")[0]) for row in agreement) < 1e-6
    assert [row[0] for row in times if all(row[1:4])] == [row[0] for row in agreement]
