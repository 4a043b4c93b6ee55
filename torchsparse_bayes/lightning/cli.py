"""The command ``tsb-train``: train a net from a recipe, and compare it with the classical solvers."""

import codecs
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..base.extras import HOW, available
from ..core.saving import save
from .data.base import InverseData
from .recipe import Recipe, Rival
from .report import compare
from .rivals import baselines

_RECIPES = Path(__file__).parent / "recipes"
_CONFIG = ("-c", "--config")
_USAGE = "%(prog)s [--config RECIPE] [--resume RUN] [--data.KEY VALUE] [--model.KEY VALUE] [--trainer.KEY VALUE]"
_REFUSALS = (
    ValueError,
    TypeError,
    OSError,
    ImportError,
    FloatingPointError,
    NotImplementedError,
    MisconfigurationException,
)
# Batches are drawn faster than a worker could hand them over, they resume exactly in the middle of an epoch, and
# Lightning's notice about torch is not the user's.
_NOISE = ".*does not have many workers.*|.*before the epoch ended.*|.*LeafSpec.*"


class _Command(LightningCLI):
    def __init__(self, arguments: list[str], *, keep_config: bool = True) -> None:
        defaults = _default_recipe(arguments)
        self.arguments = _dropped_from_the_demo(arguments, defaults) + arguments
        super().__init__(
            Recipe,
            InverseData,
            subclass_mode_data=True,
            run=False,
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True} if _value(arguments, "--resume") else None,
            trainer_defaults={"default_root_dir": "runs", "max_epochs": 3, "log_every_n_steps": 10},
            parser_kwargs={"prog": "tsb-train", "usage": _USAGE, "default_config_files": defaults},
            **({} if keep_config else {"save_config_callback": None}),  # type: ignore[arg-type]
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data", "model.data", apply_on="instantiate")
        parser.add_argument("--rivals", type=list[Rival], default=[], help="Other nets to train for the report.")
        parser.add_argument(
            "--resume",
            type=str | None,
            help="A run's folder, or one of its checkpoints, to go on from. Not read from a recipe.",
        )
        parser.add_argument("--traceback", type=bool, default=False, help="Whether an error shows where it arose.")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(_with_checked_recipes(self.arguments))


def _with_checked_recipes(arguments: list[str]) -> list[str]:
    checked = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        flag, equals, value = argument.partition("=")
        if equals and flag in _CONFIG:
            checked += [flag, _recipe(value)]
        else:
            checked.append(_recipe(argument) if previous in _CONFIG else argument)
    return checked


def _recipe(name: str) -> str:
    """The name of a recipe that the parser can read, or else its text."""
    if not os.path.isfile(name):
        if name.endswith((".yaml", ".yml", ".json")) and ": " not in name:
            raise FileNotFoundError(f"The recipe {name} does not exist (looking from {Path.cwd()}).")
        return name  # a pipe, or the recipe itself
    content = Path(name).read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as Windows PowerShell redirects output
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(f"Line {line} of the recipe {name} is not UTF-8; save the file as UTF-8.") from error
    if not text.strip():
        raise ValueError(f"The recipe {name} is empty; tsb-train --print_config writes one to start from.")
    return text if wide else name


def _value(arguments: list[str], *flags: str) -> str | None:
    """What follows the last of these flags."""
    found = None
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        flag, equals, value = argument.partition("=")
        found = (value if equals else following) if flag in flags else found
    return found


def _default_recipe(arguments: list[str]) -> list[str]:
    if _value(arguments, *_CONFIG) is not None:
        return []
    if resume := _value(arguments, "--resume"):
        checkpoint = _checkpoint(resume)
        config = checkpoint.parent.parent / "config.yaml"
        if not config.is_file():
            raise FileNotFoundError(f"There is no {config} to go with {checkpoint}; name the recipe with --config.")
        return [str(config)]
    if available("skimage"):
        return [str(_RECIPES / "patches.yaml")]
    print(f"scikit-image is missing, so this run trains on synthetic signals. For real images, {HOW}.", file=sys.stderr)
    return [str(_RECIPES / "synthetic.yaml")]


def _dropped_from_the_demo(arguments: list[str], defaults: list[str]) -> list[str]:
    """Arguments that clear the sections of the demo's recipe that cannot go with the user's."""
    if not defaults or Path(defaults[0]).parent != _RECIPES:
        return []
    data = (_value(arguments, "--data", "--data.class_path") or "").rpartition(".")[2]
    is_class = data.isidentifier() and data not in ("yaml", "yml", "json")
    dropped = {
        # The parser would hand the demo's noise on to any other data class that takes one.
        "--data=null": is_class and f".{data}\n" not in Path(defaults[0]).read_text(),
        # The demo's rival learns matrices, which this loss cannot train.
        "--rivals=[]": _value(arguments, "--model.loss") == "held_out",
    }
    return [argument for argument, applies in dropped.items() if applies]


def _checkpoint(resume: str) -> Path:
    """The checkpoint that ``--resume`` names, or the newest in its folder."""
    path = Path(resume).resolve()
    found = [path] if path.is_file() else sorted(path.rglob("*.ckpt"), key=lambda file: file.stat().st_mtime)
    if not found:
        raise FileNotFoundError(f"--resume found no checkpoint in {resume}; a run writes its first when an epoch ends.")
    return found[-1]


def _check_fits(checkpoint: Path, model: Recipe) -> None:
    try:
        saved = torch.load(checkpoint, map_location="cpu", weights_only=True)["state_dict"]
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(f"{checkpoint} is cut short, damaged or not a checkpoint; resume from another.") from error
    ours, theirs = ({key: value.shape for key, value in state.items()} for state in (model.state_dict(), saved))
    if ours != theirs:
        differing = sorted({key for key, _ in ours.items() ^ theirs.items()})
        raise ValueError(f"{checkpoint} is from another recipe: it differs in {differing}. Use the run's config.yaml.")


def _run(arguments: list[str]) -> None:
    command = _Command(arguments)
    trainer, model, data = command.trainer, command.model, command.datamodule
    rivals = [(rival.recipe(data, model), rival.steps) for rival in command.config_init["rivals"]]
    checkpoint = _checkpoint(resume) if (resume := _value(arguments, "--resume")) else None
    if checkpoint is not None:
        _check_fits(checkpoint, model)
    trainer.fit(model, datamodule=data, ckpt_path=checkpoint)
    folder, device = Path(trainer.log_dir or trainer.default_root_dir), trainer.strategy.root_device
    if not trainer.is_global_zero:
        return
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / "net.safetensors"]
    nets: dict[str, Any] = {}
    save(model.net, files[0])
    for rival, steps in rivals:
        _train_alone(rival, data, steps or trainer.global_step, device, trainer.progress_bar_callback is not None)
        name = rival.name if rival.name not in (model.name, *nets) else f"{rival.name} ({len(nets) + 2})"
        nets[name] = rival.net
        files.append(folder / f"{'_'.join(re.findall('[A-Za-z0-9]+', name.replace(', trained', '')))}.safetensors")
        save(rival.net, files[-1])
    print("Tuning the classical solvers on validation data ...", flush=True)
    solvers: dict[str, Any] = baselines(data, model.fixed, model.n_layers, device=device)
    solvers |= {name: rival for name, rival in model.rivals.items() if name not in solvers}
    report = compare({**solvers, model.name: model.net, **nets}, data, progress=True, device=device)
    print(f"\n{report}\n\nWrote", *report.save(folder), *files, sep="\n")
    if not available("matplotlib"):
        print(f"There are no pictures without matplotlib; {HOW}.")


def _train_alone(model: Recipe, data: InverseData, steps: int, device: torch.device, progress: bool) -> None:
    print(f"Training {model.name.removesuffix(', trained')} ...", flush=True)
    Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index or 0],
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=progress,
    ).fit(model, datamodule=data)


def main() -> None:
    """Train, compare, and write the results in the run's folder."""
    warnings.filterwarnings("ignore", _NOISE)
    try:
        _run(sys.argv[1:])
    except _REFUSALS as error:
        if _value(sys.argv[1:], "--traceback") in ("true", "True"):
            raise
        # The parser wraps what a data class raises in a list of the types that it tried.
        wrapped = re.match(
            r"Does not validate against any .*?\nErrors:\n  - (.*?)\n  - Expected", str(error), re.DOTALL
        )
        sys.exit(f"tsb-train: error: {wrapped[1] if wrapped else error}")
