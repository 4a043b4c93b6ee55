"""Finding the checkpoint that ``--resume`` names, and checking that it belongs to this run."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from .data.base import InverseData


def find_checkpoint(resume: str) -> Path:
    """The checkpoint that ``--resume`` names, or the newest in its folder."""
    path = Path(resume).resolve()
    found = [path] if path.is_file() else sorted(path.rglob("*.ckpt"), key=lambda file: file.stat().st_mtime)
    if not found:
        raise FileNotFoundError(f"--resume found no checkpoint in {resume}; a run writes its first when an epoch ends.")
    return found[-1]


def check_fits(checkpoint: Path, model: nn.Module, data: InverseData) -> None:
    """Refuse a checkpoint that is damaged, or that was trained on other data or with another net."""
    try:
        content = torch.load(checkpoint, map_location="cpu", weights_only=True)
        saved = content["state_dict"]
    except Exception as error:  # a damaged file fails in many ways
        raise ValueError(f"{checkpoint} is cut short, damaged or not a checkpoint; resume from another.") from error
    digests = content.get(type(data).__qualname__, {}).get("digests", {})
    changed = [name for name, digest in digests.items() if data.digests.get(name) != digest]
    if changed or _holds_another_map(saved, model):
        name = changed[0] if changed else "A"
        source = data.files.get(name, "the data's settings")
        what = f"The set of pictures in {source}" if name == "folder" else f"{name}, from {source},"
        raise ValueError(f"{what} has changed since {checkpoint}; restore it, or start a new run.")
    ours, theirs = ({key: value.shape for key, value in state.items()} for state in (model.state_dict(), saved))
    if ours != theirs:
        differing = sorted({key for key, _ in ours.items() ^ theirs.items()})
        raise ValueError(f"{checkpoint} is from another recipe: it differs in {differing}. Use the run's config.yaml.")


def _holds_another_map(saved: dict[str, Any], model: nn.Module) -> bool:
    """Older checkpoints have no digests of their files, but they hold A itself."""
    pairs = [(value, saved[key]) for key, value in model.named_buffers() if key.startswith("layer.A.") and key in saved]
    return any(
        a.shape == b.shape and not torch.allclose(a, b.to(a.dtype), 1e-3, 1e-4 * float(a.abs().max()))
        for a, b in pairs
        if a.dtype != torch.bool and a.numel()
    )
