"""The command ``tsb-train``: train a net from a recipe, and compare it with the classical solvers."""

import copy
import sys
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from .._extras import HOW, available
from ..core.saving import save
from ..core.solver import Solver
from ..solvers.ccm.ccm import CCM
from .baselines import classical
from .data.base import InverseData
from .module import UnrolledModule
from .report import compare

_RECIPES = Path(__file__).parent / "recipes"


class Recipe(UnrolledModule):
    """An unrolled solver and how to train it.

    Args:
        data: The data module.
        solver: The solver to unroll. None means CCM, with a prior and a noise level taken from the training data.
        n_layers: The depth of the net.
        learn: What the layers learn; see ``Solver.unroll``.
        loss: What training minimises.
        lr: The first learning rate.
    """

    def __init__(
        self,
        data: Any,
        solver: Solver | None = None,
        n_layers: int = 16,
        learn: tuple[str, ...] = ("threshold", "step"),
        loss: str = "supervised",
        lr: float = 0.03,
    ) -> None:
        solver = solver or CCM(data._prior(), noise_std=data._noise_level(), tol=1e-4, max_iter=300)
        super().__init__(solver.unroll(n_layers, learn=learn, A=data.A), data.A, loss=loss, lr=lr)
        name = type(solver).__name__
        # In a dictionary, these stay out of the optimiser and the checkpoint.
        self.rivals = {f"{name}, fixed": solver, f"unrolled {name}, untrained": copy.deepcopy(self.net)}
        self.name = f"unrolled {name}, trained"


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data", "model.data", apply_on="instantiate")


def _default_recipe(arguments: list[str]) -> list[str]:
    if any(argument.partition("=")[0] in ("-c", "--config") for argument in arguments):
        return []
    if available("skimage"):
        return [str(_RECIPES / "patches.yaml")]
    print(f"scikit-image is missing, so this run trains on synthetic signals. For real images, {HOW}.", file=sys.stderr)
    return [str(_RECIPES / "synthetic.yaml")]


def main() -> None:
    """Train, compare, and write the results in the run's folder."""
    # Batches are drawn faster than a worker could hand them over, and Lightning's notice about torch is not the user's.
    warnings.filterwarnings("ignore", ".*does not have many workers.*|.*LeafSpec.*")
    command = _Command(
        Recipe,
        InverseData,
        subclass_mode_data=True,
        run=False,
        seed_everything_default=0,
        trainer_defaults={"default_root_dir": "runs", "max_epochs": 3, "log_every_n_steps": 10},
        parser_kwargs={"prog": "tsb-train", "default_config_files": _default_recipe(sys.argv[1:])},
    )
    trainer, model, data = command.trainer, command.model, command.datamodule
    trainer.fit(model, datamodule=data)
    folder = Path(trainer.log_dir or trainer.default_root_dir)
    if not trainer.is_global_zero:
        return
    folder.mkdir(parents=True, exist_ok=True)
    save(model.net, folder / "net.safetensors")
    print("Tuning the classical solvers on validation data ...", flush=True)
    report = compare({**classical(data), **model.rivals, model.name: model.net}, data, progress=True)
    print(f"\n{report}\n\nWrote", *report.save(folder), folder / "net.safetensors", sep="\n")
    if not available("matplotlib"):
        print(f"There are no pictures without matplotlib; {HOW}.")
