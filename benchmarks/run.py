"""Run the speed_*.py scripts, each in its own process, and put what each prints into docs/performance.md.

A script's place in the page is between the lines ``<!-- speed_NAME.py -->`` and ``<!-- end -->``. One that is not run,
or fails, keeps its figures.
"""

import argparse
import os
import re
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent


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
    print(f"\nspeed_{name}.py took {time.perf_counter() - begin:.0f} s\n", flush=True)
    return None if process.returncode else "".join(lines)


def place(name: str) -> re.Pattern:
    return re.compile(rf"(?<=<!-- speed_{name}\.py -->\n).*?(?=<!-- end -->)", re.DOTALL)


def publish(name: str, output: str, options: argparse.Namespace) -> None:
    notes = ["CPU time on a busy machine."] * options.cpu_time + [f"On {options.device}."] * bool(options.device)
    text = "\n\n".join([output.strip(), *notes])
    page = place(name).sub(lambda _: f"\n{text}\n\n", options.page.read_text(encoding="utf-8"), count=1)
    options.page.write_text(page, encoding="utf-8")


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
    page, failed = options.page.read_text(encoding="utf-8") if options.page.is_file() else "", []
    for name in options.scripts or known:
        if not place(name).search(page):
            parser.error(f"{options.page} must hold the lines <!-- speed_{name}.py --> and <!-- end -->")
    for name in options.scripts or known:
        if (output := execute(name, options)) is None:
            failed.append(name)
        else:
            publish(name, output, options)
    sys.exit(f"These failed, and keep their old figures: {', '.join(failed)}" if failed else 0)
