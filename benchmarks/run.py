"""Run the speed_*.py scripts, each in its own process, and rewrite the figures and the plot of docs/performance.md.

A script joins by its name alone. Its calls of ``headline`` become rows of the main table and bars of the plot; if it
makes none, the tables that it prints are published instead. Scripts that are not run keep their figures.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

from _problems import HEADLINE
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

HERE = Path(__file__).resolve().parent
BEGIN, END = "<!-- benchmarks/run.py writes from here -->", "<!-- to here -->"
HEADER = "| job | figure | target | met | measured | script |\n| --- | --- | --- | --- | --- | --- |"
BUSY = " (CPU time, busy machine)"

Rows = list[list[str]]


def execute(name: str, options: argparse.Namespace) -> str | None:
    """Return what a script prints, or None if it fails."""
    device = ["--device", options.device] if options.device else []
    command = [sys.executable, "-u", str(HERE / f"speed_{name}.py"), *device]
    environment = os.environ | {"BENCH_CPU_TIME": "1" * options.cpu_time, "PYTHONUTF8": "1"}
    begin, lines = time.perf_counter(), []
    with subprocess.Popen(command, stdout=subprocess.PIPE, encoding="utf-8", env=environment) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    print(f"speed_{name}.py took {time.perf_counter() - begin:.0f} s\n", flush=True)
    return None if process.returncode else "".join(lines)


def read(block: str) -> tuple[Rows, dict[str, str]]:
    """The main table's rows, and each script's own tables, from what :func:`write` wrote."""
    main, *sections = re.split(r"^### `speed_(\w+)\.py`.*\n", block, flags=re.MULTILINE)
    rows = [line[2:-2].split(" | ") for line in main.splitlines() if line.startswith("| ")][2:]
    return rows, dict(zip(sections[::2], map(str.strip, sections[1::2]), strict=True))


def write(rows: Rows, tables: dict[str, str]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    sections = [f"### `speed_{name}.py`\n\n{text}" for name, text in sorted(tables.items())]
    return "\n\n".join(["", "\n".join([HEADER, *lines]), *sections, ""])


def plot(rows: Rows, path: Path) -> None:
    rows = [row for row in rows if "dB" not in row[0]]
    groups = {
        "times as fast: more is better": [row for row in rows if "least" in row[2]],
        "times the cost: less is better": [row for row in rows if "most" in row[2]],
    }
    groups = {label: group for label, group in groups.items() if group}
    if not groups:
        return
    figure = Figure(figsize=(9, 1.3 + 0.21 * len(rows)), layout="constrained")
    panels = figure.subplots(len(groups), squeeze=False, height_ratios=[len(group) + 1 for group in groups.values()])
    for axes, (label, group) in zip(panels[:, 0], groups.items(), strict=True):
        jobs, figures, targets, met, *_ = zip(*group, strict=True)
        places, values = range(len(group)), [float(value) for value in figures]
        goals = [float(target.split()[-1]) for target in targets]
        axes.barh(places, values, color=["#6b9bc7" if word == "yes" else "#e59a6a" for word in met])
        axes.plot(goals, places, "k|", markersize=11, label="target")
        for place, value, goal, text in zip(places, values, goals, figures, strict=True):
            axes.text(1.06 * max(value, goal), place, text, va="center", size=8)
        axes.set(xscale="log", xlim=(0.5, 1.8 * max(values + goals)), ylim=(len(group) - 0.4, -0.6), xlabel=label)
        axes.set_yticks(places, [job.replace("`", "") for job in jobs], size=8)
        axes.xaxis.set(major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter="")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="lower left", frameon=False)
    figure.savefig(path, dpi=90)


def publish(name: str, output: str, options: argparse.Namespace) -> None:
    before, rest = options.page.read_text(encoding="utf-8").split(BEGIN)
    block, after = rest.split(END)
    rows, tables = read(block)
    note = BUSY * options.cpu_time + (f" (on {options.device})" if options.device else "")
    lines = [line.removeprefix(HEADLINE) + note for line in output.splitlines() if line.startswith(HEADLINE)]
    place = next((index for index, row in enumerate(rows) if row[-1] == name), len(rows))
    rows = [row for row in rows if row[-1] != name]
    rows[place:place] = [[*line.split(" | "), name] for line in lines]
    tables.pop(name, None)
    if not lines:
        tables[name] = f"{output.strip()}\n\n{note.strip()}".strip()
    options.page.write_text(before + BEGIN + write(rows, tables) + END + after, encoding="utf-8")
    plot(rows, options.page.with_suffix(".png"))


if __name__ == "__main__":
    known = sorted(path.stem.removeprefix("speed_") for path in HERE.glob("speed_*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scripts", nargs="*", help=f"any of {', '.join(known)}; all if none is named")
    parser.add_argument("--device", help="where our solvers run")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine: CPU time, on one thread only")
    parser.add_argument("--page", type=Path, default=HERE.parent / "docs" / "performance.md", help="to rewrite")
    options = parser.parse_args()
    if unknown := set(options.scripts) - set(known):
        parser.error(f"there is no script {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    if not options.page.is_file() or BEGIN not in options.page.read_text(encoding="utf-8"):
        parser.error(f"{options.page} must hold the lines {BEGIN} and {END}")
    failed = []
    for name in options.scripts or known:
        if (output := execute(name, options)) is None:
            failed.append(name)
        else:
            publish(name, output, options)
    sys.exit(f"These failed, and keep their old figures: {', '.join(failed)}" if failed else 0)
