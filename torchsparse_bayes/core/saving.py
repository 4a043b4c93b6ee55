"""One safetensors file per module: its tensors, and in the metadata a description of how to build it."""

import contextlib
import dataclasses
import hashlib
import inspect
import json
import numbers
import os
import uuid
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..base.checks import require
from ..base.part import Part, argument_names, definer, holds
from ..base.registry import class_named, name_of
from ..base.version import __version__
from ..operators.foreign import Function, LinearOperator
from .layer import Plan
from .unrolled import MOST_NUMBERS, make_plan

FORMAT = "torchsparse_bayes"
FORMAT_VERSION = 1
_DEEPEST = 100  # of the lists and modules inside one another
_SIZES = ("n_nodes", "n_points")  # arguments that say how large a table is


class _RefusalError(ValueError):
    """An error whose message is complete."""


def save(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a solver, net, prior, penalty or operator to ``path``. A failure leaves an existing file whole.

    Classes of your own need :func:`register`.

    >>> import tempfile, torchsparse_bayes as tsb
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tsb.save(tsb.Lasso(0.1), f"{folder}/lasso.safetensors")
    ...     tsb.load(f"{folder}/lasso.safetensors")
    Lasso(lam=0.1)
    """
    from safetensors.torch import save as serialise

    if not isinstance(module, nn.Module):
        hint = " For a state dict, use torch.save." if isinstance(module, dict) else ""
        raise TypeError(f"save takes the module and then the path, got a {type(module).__name__} first.{hint}")
    writer = _Writer()
    description = json.dumps(
        {
            "module": writer.describe(module),
            "state": {key: writer.describe(value) for key, value in module.state_dict(keep_vars=True).items()},
        }
    )
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "library_version": __version__,
        "description": description,
        "sha256": _digest(description, writer.tensors),
    }
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder; name a file, such as net.safetensors.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist; create it first.")
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "wb") as file:
            file.write(serialise(writer.tensors, metadata))
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Return the module that :func:`save` wrote, on the CPU. Nothing is unpickled."""
    metadata, tensors = _read(Path(path))
    reader = _Reader(tensors, path)
    limit = MOST_NUMBERS.set(reader.size)
    try:
        return reader.restore(json.loads(metadata["description"]))
    except _RefusalError:
        raise
    except RecursionError as error:
        raise ValueError(
            f"{path} nests its description more than {_DEEPEST} deep, so tsb.save did not write it."
        ) from error
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} does not describe a module that this release can build: {cause}") from error
    finally:
        MOST_NUMBERS.reset(limit)


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file, such as a run's net.safetensors.")
    with open(path, "rb") as file:
        head = file.read(9)
    if len(head) == 9 and head[8:] != b"{":
        raise ValueError(
            f"{path} is not a safetensors file, so tsb.save did not write it. A checkpoint needs torch.load."
        )
    try:
        with safe_open(path, "pt") as content:
            metadata = content.metadata() or {}
            tensors = {name: content.get_tensor(name).clone() for name in content.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} is cut short or damaged ({error}); copy or save it again.") from error
    version = metadata.get("format_version", "")
    if metadata.get("format") != FORMAT or not version.isdigit():
        raise ValueError(f"{path} is a safetensors file that tsb.save did not write; open it with safetensors itself.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than {FORMAT_VERSION}, the last that this release reads; "
            "upgrade torchsparse_bayes."
        )
    if metadata.get("sha256") != _digest(metadata.get("description", ""), tensors):
        raise ValueError(f"{path} was altered or damaged after it was saved: its checksum is wrong. Save it again.")
    return metadata, tensors


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


class _Writer:
    """Turns modules into JSON values, and collects their tensors, each once."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.seen: list[Tensor] = []

    def describe(self, value: Any) -> Any:
        if value is None or isinstance(value, (bool, str)):
            return value
        if isinstance(value, numbers.Real):
            return int(value) if isinstance(value, numbers.Integral) else float(value)
        if isinstance(value, complex):
            return {"complex": [value.real, value.imag]}
        if isinstance(value, (list, tuple)) or type(value) is nn.ModuleList:
            return [self.describe(item) for item in value]
        if isinstance(value, Tensor):
            return self._tensor(value)
        if type(value) is dict and all(isinstance(key, str) for key in value):
            return {"dict": {key: self.describe(item) for key, item in value.items()}}
        if isinstance(value, Plan):
            return {"plan": {name: self.describe(item) for name, item in dataclasses.asdict(value).items()}}
        if type(value) in (Function, LinearOperator):
            raise TypeError(
                f"tsb.save stores no code, so it cannot write a {type(value).__name__}. Save the solver or net before "
                "binding it, and bind it to the operator again after tsb.load."
            )
        name, title = name_of(type(value)), type(value).__name__
        if name is None:
            raise TypeError(
                f"tsb.save writes only registered classes, and {title} is not one. Decorate it with @tsb.register; or "
                "save module.state_dict() with torch.save, and load it into a module that you build the same way."
            )
        _check_config(value)
        arguments = {key: self.describe(item) for key, item in type(value).config(value).items()}
        return {"class": name, "arguments": arguments, "training": value.training}

    def _tensor(self, value: Tensor) -> dict[str, Any]:
        index = next((i for i, seen in enumerate(self.seen) if seen is value), len(self.seen))
        if index == len(self.seen):
            self.seen.append(value)
            data = value.detach().resolve_conj().cpu().clone(memory_format=torch.contiguous_format)
            self.tensors[str(index)] = torch.view_as_real(data) if data.is_complex() else data
        kind = "buffer" if not isinstance(value, nn.Parameter) else "parameter" if value.requires_grad else "frozen"
        return {"tensor": str(index), "kind": kind, "is_complex": value.is_complex()}


def _check_config(part: Part) -> None:
    """Refuse now what could not be loaded later."""
    kind, config = type(part), type(part).config(part)
    builder, describer = definer(kind, "__init__"), definer(kind, "config")
    named = inspect.signature(builder.__init__).parameters
    lost = [name for name in argument_names(kind) if name in named and name not in config and not holds(part, name)]
    if lost and not issubclass(describer, builder):  # a config() written for this constructor may leave some out
        raise TypeError(
            f"{kind.__name__} cannot be saved: keep {lost} in attributes of those names, or define config()."
        )
    try:
        with torch.random.fork_rng([]), contextlib.suppress(ValueError):  # values are for `load` to judge
            kind(**config)
    except TypeError as error:
        raise TypeError(f"{kind.__name__} cannot be rebuilt from its config(), {list(config)}: {error}") from error


class _Reader:
    """Builds what :class:`_Writer` described."""

    def __init__(self, tensors: dict[str, Tensor], path: Any) -> None:
        self.tensors, self.path = tensors, path
        self.built: dict[str, Tensor] = {}
        self.size, self.depth = sum(tensor.numel() for tensor in tensors.values()), 0

    def restore(self, description: dict[str, Any]) -> nn.Module:
        module = self.build(description["module"])
        if not isinstance(module, nn.Module):
            raise TypeError(f"it holds a {type(module).__name__}.")
        expected = module.state_dict()
        if missing := sorted(expected.keys() ^ description["state"].keys()):
            raise _RefusalError(f"{self.path} does not match this version's {type(module).__name__} in {missing}.")
        for key, entry in description["state"].items():
            owner, _, name = key.rpartition(".")
            value = self.build(entry)
            if not isinstance(value, Tensor) or value.shape != expected[key].shape:
                found = list(value.shape) if isinstance(value, Tensor) else repr(value)
                raise ValueError(f"{key} must have the shape {list(expected[key].shape)}, but the file has {found}.")
            setattr(module.get_submodule(owner), name, value)
        return module

    def build(self, entry: Any) -> Any:
        if self.depth >= _DEEPEST:
            raise RecursionError
        self.depth += 1
        value = self._value(entry)
        self.depth -= 1
        return value

    def _value(self, entry: Any) -> Any:
        if isinstance(entry, list):
            return tuple(self.build(item) for item in entry)
        if not isinstance(entry, dict):
            return entry
        if "complex" in entry:
            return complex(*entry["complex"])
        if "dict" in entry:
            return {key: self.build(item) for key, item in entry["dict"].items()}
        if "plan" in entry:
            plan = Plan(**{name: self.build(item) for name, item in entry["plan"].items()})
            make_plan(plan.n_layers, plan.learn, plan.tied, plan.init, None, plan.signal_shape, plan.checkpoint)
            return plan
        if "tensor" in entry:
            if entry["tensor"] not in self.built:
                data = self.tensors[entry["tensor"]]
                data = torch.view_as_complex(data) if entry["is_complex"] else data
                wrapped = data if entry["kind"] == "buffer" else nn.Parameter(data, entry["kind"] == "parameter")
                self.built[entry["tensor"]] = wrapped
            return self.built[entry["tensor"]]
        kind = class_named(entry["class"])
        if kind is None:
            raise _RefusalError(
                f"{self.path} holds a {entry['class']}, which is not registered. Import the module that defines it "
                "with @tsb.register, or build the net yourself and load a state_dict. If it is one of this library's "
                "classes, it is newer than this release; upgrade."
            )
        arguments = {name: self.build(item) for name, item in entry["arguments"].items()}
        for name in _SIZES if "." not in entry["class"] else ():
            require(arguments.get(name, 0) <= self.size, name, arguments.get(name), "at most what the file holds")
        module = kind(**arguments)
        module.training = bool(entry["training"])
        return module
