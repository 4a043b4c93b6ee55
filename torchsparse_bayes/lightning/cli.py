"""The command ``tsb-train``: train a net from a recipe, and compare it with the classical solvers."""

import pydoc
import re
import sys
import warnings
from argparse import ArgumentError
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ..base.checks import suggestion
from ..base.extras import HOW, available
from ..base.part import argument_names, trusted
from ..core.bound import Synthesised
from ..core.saving import save
from .arguments import HELP, anchor_paths, complete, value_of
from .data.base import InverseData
from .recipe import Recipe, Rival
from .report import compare
from .resuming import check_fits, find_checkpoint
from .rivals import baselines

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
# Batches are drawn faster than a worker could hand them over, they resume exactly in the middle of an epoch, a resumed
# run is meant to have a new folder, and Lightning's notice about torch is not the user's.
_NOISE = ".*does not have many workers.*|.*before the epoch ended.*|The dirpath has changed.*|.*LeafSpec.*"
_WRAPPING = r"(?m)^[ -]*(Does not validate|Subtypes:|Errors:|Expected.*NoneType'>$|Given value( type|: Nested)).*\n?"


class _Command(LightningCLI):
    def __init__(self, arguments: list[str], *, keep_config: bool = True) -> None:
        self.arguments, self.folders = complete(arguments)
        super().__init__(
            Recipe,
            InverseData,
            subclass_mode_data=True,
            run=False,
            seed_everything_default=0,
            save_config_kwargs={"overwrite": True} if value_of(arguments, "--resume") else None,
            trainer_defaults={"default_root_dir": "runs", "max_epochs": 3, "log_every_n_steps": 10},
            parser_kwargs={"prog": "tsb-train", "usage": _USAGE},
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
        parser.exit_on_error = False  # or it would print its whole usage
        self.config = parser.parse_args(self.arguments)
        anchor_paths(self.config.get("data.init_args") or {}, self.folders)


def _run(arguments: list[str]) -> None:
    command = _Command(arguments)
    trainer, model, data = command.trainer, command.model, command.datamodule
    rivals = [(rival.recipe(data, model), rival.steps) for rival in command.config_init["rivals"]]
    checkpoint = find_checkpoint(resume) if (resume := value_of(arguments, "--resume")) else None
    if checkpoint is not None:
        check_fits(checkpoint, model, data)
    trainer.fit(model, datamodule=data, ckpt_path=checkpoint)
    folder, device = Path(trainer.log_dir or trainer.default_root_dir), trainer.strategy.root_device
    if not trainer.is_global_zero:
        return
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / "net.safetensors"]
    nets: dict[str, Any] = {}
    model.restore_best()
    save(model.net, files[0])
    if trusted(model.layer):  # a user's own operator may not be saveable
        files.append(folder / "layer.safetensors")
        save(model.layer if data.synthesis is None else Synthesised(model.layer, data.synthesis), files[-1])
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
    model.restore_best()


def main() -> None:
    """Train, compare, and write the results in the run's folder."""
    warnings.filterwarnings("ignore", _NOISE)
    if {"-h", "--help"} & set(sys.argv[1:]):
        print(HELP, end="")
        sys.exit(0)
    try:
        _run(sys.argv[1:])
    except ArgumentError as error:
        print(f"tsb-train: error: {_plain(error)}", file=sys.stderr)
        sys.exit(2)
    except _REFUSALS as error:
        if value_of(sys.argv[1:], "--traceback") in ("true", "True"):
            raise
        sys.exit(f"tsb-train: error: {_plain(error)}")
    except RuntimeError as error:
        if not (taken := re.match(r"SaveConfigCallback expected (.*) to NOT exist", str(error))):
            raise
        sys.exit(f"tsb-train: error: {Path(taken[1]).parent} holds an earlier run; move it, or choose another folder.")


def _plain(error: Exception) -> str:
    """The parser wraps a cause in a list of the types that it tried."""
    text = str(error)
    missing = re.search(r"required: (?:[\w.]+\.)?(\w+)|Key \"?'?(?:[\w.]+\.)?(\w+)'?\"? is required", text)
    if missing and "solver" in text:
        name = missing[1] or missing[2]
        return f"The solver needs {name}: add --model.solver.{name} VALUE, or put it under init_args in the recipe."
    wrapped = re.match(r"Does not validate against any .*?\nErrors:\n  - (.*?)\n  - Expected", text, re.DOTALL)
    return wrapped[1] if wrapped else _mistyped(text) or re.sub(_WRAPPING, "", text).rstrip()


def _mistyped(text: str) -> str | None:
    """Name a setting or a class that does not exist, and those that do."""
    if found := re.search(r"class_path '([\w.]+)':\s+Option '(\w+)' is not accepted", text):
        kind: Any = pydoc.locate(found[1])
        if kind is InverseData:
            return f"{found[2]} needs a class of data: give --data CLASS, or class_path and init_args in the recipe."
        if names := argument_names(kind) if isinstance(kind, type) else ():
            return (
                f"{kind.__name__} has no setting {found[2]}{suggestion(found[2], names)}; it takes {', '.join(names)}."
            )
    if found := re.search(
        r".*Subtypes: \[<class '([\w.]+)'>.*Expected a dot import path string: (\S+)", text, re.DOTALL
    ):
        base: Any = pydoc.locate(found[1])
        rooms = (sys.modules[f"torchsparse_bayes{room}"] for room in ("", ".lightning", ".priors", ".penalties"))
        kinds = {name: kind for room in rooms for name, kind in vars(room).items()}
        names = [name for name, kind in kinds.items() if isinstance(kind, type) and base in kind.__mro__[1:]]
        if names:
            return f"There is no class {found[2]}{suggestion(found[2], names)}; choose from {', '.join(names)}."
    return None
