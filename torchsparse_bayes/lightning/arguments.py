"""The arguments of ``tsb-train``: its help, and finding and reading its recipes."""

import codecs
import os
import sys
from pathlib import Path
from typing import Any

import yaml

from ..base.extras import HOW, available
from .data.files import locate
from .resuming import find_checkpoint

CONFIG = ("-c", "--config")
_RECIPES = Path(__file__).parent / "recipes"
_BUNDLED = ", ".join(sorted(path.stem for path in _RECIPES.glob("*.yaml")))
# The solvers that have everything in a recipe's list of what to learn.
_SUITED = {"images": ("PatchSBL",), "patches": ("CCM", "EMSBL"), "synthetic": ("CCM", "EMSBL")}

HELP = f"""\
Examples:
  tsb-train                                              two small nets on patches of sample pictures
  tsb-train --config images --data.task mri              a net for whole pictures
  tsb-train --config images --data.folder ~/Pictures     the same on your pictures
  tsb-train --data ArrayData --data.A A.mat --data.x x.csv --data.snr_db 30
                                                         your matrix and signals
  tsb-train --data ArrayData --data.A d.npz --data.y d.npz --model.loss held_out
                                                         your measurements, with no true x
  tsb-train --config synthetic --model.solver Lasso --model.solver.lam 0.05
                                                         another solver
  tsb-train --resume runs/patches/version_0              continue a run that was stopped

Train an unrolled solver, compare it with tuned classical solvers, and write the net and a report under runs/.

  -c, --config RECIPE     a YAML file, or a bundled recipe: {_BUNDLED}
  --resume RUN            a run's folder, or one of its checkpoints

Data:
  --data CLASS            ImageData, PatchData, ArrayData, SyntheticData, SinusoidData or OFDMData
  --data.A, .x, .y FILE   for ArrayData: .npy, .npz, .mat, .csv, .pt or safetensors; FILE:KEY picks one array
  --data.basis NAME       for ArrayData: dct or a wavelet, if x is sparse only in that basis
  --data.folder FOLDER    for ImageData and PatchData: your pictures
  --data.task NAME        for ImageData: cs, mri, blur, inpaint or blocks
  --data.noise_std S      the noise that is added to A x; or, except for pictures, --data.snr_db
  --data.help CLASS       every setting of a data class

Net:
  --model.solver CLASS    CCM, Lasso, EMSBL, VAMP, ...; give its values as --model.solver.NAME VALUE
  --model.n_layers K      the depth
  --model.learn LIST      such as [threshold,step,prior]
  --model.loss NAME       supervised, all_layers, psnr, held_out, objective or peak
  --model.lr RATE         the initial learning rate
  --rivals LIST           other nets to train for the report; [] for none

Run:
  --trainer.max_epochs E  and any other setting of Lightning's Trainer, as --trainer.NAME VALUE
  --seed_everything SEED
  --print_config          print every setting, as a recipe to edit
  --traceback true        show where an error arose
"""


def value_of(arguments: list[str], *flags: str) -> str | None:
    """What follows the last of these flags."""
    found = None
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        flag, equals, value = argument.partition("=")
        found = (value if equals else following) if flag in flags else found
    return found


def complete(arguments: list[str]) -> tuple[list[str], list[Path]]:
    """The arguments as the parser takes them, with a recipe if they name none; and the folders of the recipes."""
    arguments = [part for a in arguments for part in (a.split("=", 1) if a.partition("=")[0] in CONFIG else [a])]
    if value_of(arguments, *CONFIG) is None:
        arguments = ["--config", _default_recipe(arguments), *arguments]
    result, folders = [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if previous not in CONFIG:
            result.append(argument)
            continue
        bundled = _RECIPES / f"{argument.removesuffix('.yaml')}.yaml"
        is_bundled = (
            argument.removesuffix(".yaml").isidentifier() and bundled.is_file() and not os.path.isfile(argument)
        )
        name = str(bundled) if is_bundled else argument
        result += [_recipe(name), *(_dropped_from(bundled, arguments) if is_bundled else [])]
        folders += [Path(name).parent] if os.path.isfile(name) else []
    return result, folders


def anchor_paths(settings: Any, folders: list[Path]) -> None:
    """Make the data's paths absolute, so that the run resumes from anywhere. A path may start beside its recipe."""
    for name in ("A", "x", "y", "folder"):
        places = (locate(settings.get(name), folder) for folder in (Path(), *folders[::-1]))
        if found := next(filter(None, places), None):
            settings[name] = os.path.abspath(found[0]) + ("" if found[1] is None else f":{found[1]}")


def _recipe(name: str) -> str:
    """The name of a recipe that the parser can read, or else its text."""
    if not os.path.isfile(name):
        if (name.endswith((".yaml", ".yml", ".json")) and ": " not in name) or name.isidentifier():
            raise FileNotFoundError(
                f"The recipe {name} does not exist (looking from {Path.cwd()}); the bundled ones are {_BUNDLED}."
            )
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
    _check_sections(name, text)
    return name if content.isascii() else text  # the parser would read the file in the locale's encoding


def _check_sections(name: str, text: str) -> None:
    """The parser fails on these without saying where."""
    try:
        recipe = yaml.safe_load(text)
    except yaml.YAMLError:
        return  # the parser names the line
    for section in ("model", "trainer") if isinstance(recipe, dict) else ():
        if not isinstance(value := recipe.get(section, {}), (dict, str)):
            raise ValueError(f"In the recipe {name}, {section} must hold indented 'key: value' lines, got {value!r}.")


def _default_recipe(arguments: list[str]) -> str:
    if resume := value_of(arguments, "--resume"):
        checkpoint = find_checkpoint(resume)
        config = checkpoint.parent.parent / "config.yaml"
        if not config.is_file():
            raise FileNotFoundError(f"There is no {config} to go with {checkpoint}; name the recipe with --config.")
        return str(config)
    data = value_of(arguments, "--data", "--data.class_path")
    if value_of(arguments, "--data.task") if data is None else data.rpartition(".")[2] == "ImageData":
        return "images"
    if available("skimage"):
        return "patches"
    print(f"scikit-image is missing, so this run trains on synthetic signals. For real images, {HOW}.", file=sys.stderr)
    return "synthetic"


def _dropped_from(recipe: Path, arguments: list[str]) -> list[str]:
    """Arguments that clear the sections of a bundled recipe that cannot go with the user's."""
    given = value_of(arguments, "--data", "--data.class_path")
    data = (given or "").rpartition(".")[2]
    is_class = data.isidentifier() and data not in ("yaml", "yml", "json")
    solver = value_of(arguments, "--model.solver", "--model.solver.class_path")
    has_prior = recipe.stem != "images" and "prior" in " ".join(arguments)
    suited = (*_SUITED[recipe.stem], *["VAMP"] * has_prior)  # VAMP learns a prior only if it is given one
    other_data = is_class and f".{data}\n" not in recipe.read_text()
    dropped = {
        # The parser would hand the recipe's noise on to any other data class that takes one.
        "--data=null": other_data,
        # Its settings may come before its name.
        f"--data={given}": other_data,
        # The demo's rival learns matrices, which this loss cannot train.
        "--rivals=[]": value_of(arguments, "--model.loss") == "held_out",
        "--model.learn=[threshold,step]": solver is not None and not any(own in solver for own in suited),
    }
    return [argument for argument, applies in dropped.items() if applies]
