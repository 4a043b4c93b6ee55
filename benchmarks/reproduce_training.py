"""Train each recipe of training/ on three seeds, and print the table of docs/training.md.

A seed draws the matrix, the training batches and the test set. Each
result is written to --folder as it ends, and is not run again: delete the folder after a change.
"""

import argparse
import json
import logging
import time
import warnings
from pathlib import Path
from typing import Any

from _problems import print_table

import torchsparse_bayes as tsb
from torchsparse_bayes.lightning import cli, rivals

RECIPES = Path(__file__).parent.parent / "training"
QUIET = [
    "--trainer.logger=false",
    "--trainer.enable_checkpointing=false",
    "--trainer.enable_progress_bar=false",
    "--trainer.enable_model_summary=false",
    "--trainer.limit_val_batches=0",
]

# Each task's recipe, the solvers that stand beside it, and the changes to the recipe.
TASKS: dict[str, tuple[str, ...]] = {
    "noiseless": ("benchmark_noiseless", "VAMP, OMP"),
    "40dB": ("benchmark_40db", "VAMP, oracle"),
    "30dB": ("benchmark_30db", "VAMP, oracle"),
    "20dB": ("benchmark_20db", "VAMP, oracle"),
    "condition50": ("benchmark_condition50", "VAMP"),
    "coherent": ("benchmark_coherent", "VAMP, oracle"),
    "30dB-no-truth": ("benchmark_30db", "", "--model.loss=held_out", "--model.fit_prior=false"),
    "ALISTA-40dB": ("alista", ""),
    "ALISTA-30dB": ("alista", "", "--data.snr_db=30"),
    "ALISTA-20dB": ("alista", "", "--data.snr_db=20"),
    "patches": ("patches", "LMMSE"),
    "OFDM": ("fitra", "fixed, twice as deep"),
    "GIST": ("gist", "fixed"),
    "MAP-MM": ("mapmm", "fixed"),
    "SBL": ("sbl", "fixed"),
}
# No setting was chosen on these seeds.
SEEDS = dict.fromkeys(TASKS, (2, 3, 4)) | {"GIST": (4, 5, 6), "OFDM": (5, 6, 7)}


def beside(name: str, model: Any, data: Any) -> Any:
    if name == "oracle":
        return tsb.SupportOracle()
    if name == "VAMP":  # given the true prior and the mean noise level
        return tsb.VAMP(data.prior, noise_std=data.noise_level(), tol=0, max_iter=model.n_layers)
    if name == "OMP":  # it stops at rounding level, which is lowest on the torch path, as that refines its fit
        return tsb.OMP(100, backend="torch")
    if name == "LMMSE":
        return rivals.lmmse(data)
    trial = data.trial("validation", 128, model.device)
    return rivals.at_depth(model.fixed, model.n_layers * (1 if name == "fixed" else 2), trial)


def run(task: str, seed: int, changes: list[str]) -> dict[str, Any]:
    recipe, others, *own = TASKS[task]
    arguments = [f"--config={RECIPES / recipe}.yaml", f"--data.seed={seed}", *QUIET, *own, *changes]
    command = cli._Command(arguments, keep_config=False)
    model, data, begin = command.model, command.datamodule, time.process_time()
    command.trainer.fit(model, datamodule=data)
    seconds = time.process_time() - begin
    solvers = {"trained": model.net, "untrained": model.rivals[model.name.replace("trained", "untrained")]}
    solvers |= {name: beside(name, model, data) for name in others.split(", ") if name}
    trial = data.trial("test", None, model.device)
    answers = {name: trial.run(solver).x for name, solver in solvers.items()}
    score = (lambda x: float(tsb.metrics.psnr_db(x, trial.x))) if task == "patches" else trial.score
    return {
        "figures": {name: score(x) for name, x in answers.items()},
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "steps": command.trainer.global_step,
        "seconds": seconds,
    }


def row(task: str, results: list[dict[str, Any]]) -> list[Any]:
    def mean(name: str) -> str:
        return f"{sum(result['figures'][name] for result in results) / len(results):.2f}"

    trained = " / ".join(f"{result['figures']['trained']:.2f}" for result in results)
    others = ", ".join(f"{name} {mean(name)}" for name in list(results[0]["figures"])[2:])
    seconds = round(sum(result["seconds"] for result in results) / len(results))
    cost = [results[0]["parameters"], results[0]["steps"], seconds]
    return [task, trained, mean("trained"), mean("untrained"), others, *cost]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments change every recipe.")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int)
    parser.add_argument("--folder", type=Path, default=Path("runs/reproduce_training"))
    options, changes = parser.parse_known_args()
    warnings.filterwarnings("ignore", cli._NOISE)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    options.folder.mkdir(parents=True, exist_ok=True)
    results: dict[str, list[dict[str, Any]]] = {task: [] for task in options.tasks}
    for task in options.tasks:
        for seed in options.seeds or SEEDS[task]:
            path = options.folder / f"{task}-{seed}.json"
            if not path.exists() or json.loads(path.read_text())["changes"] != changes:
                scratch = path.with_suffix(".tmp")
                scratch.write_text(json.dumps({**run(task, seed, changes), "changes": changes}))
                scratch.replace(path)
                print(task, seed, path.read_text(), flush=True)
            results[task].append(json.loads(path.read_text()))
    header = ["task", "trained, by seed", "mean", "untrained", "beside it", "numbers", "steps", "CPU s"]
    print_table("NMSE in dB; PSNR for patches; the peak's change for OFDM", header, [row(*r) for r in results.items()])


if __name__ == "__main__":
    main()
