"""Reading a folder of pictures."""

import hashlib
import os
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...base.extras import need

_MOST_PIXELS = 2**28  # kept in memory, 1 GB; beyond that each picture gives its middle
_LUMINANCE = np.array([0.2125, 0.7154, 0.0721], dtype=np.float32)  # as scikit-image weighs the bundled pictures


def read_folder(folder: str | os.PathLike[str], least_side: int) -> list[Tensor]:
    """Return two or more distinct grey pictures ``[H, W]`` with values from 0 to 1, in the order of their names."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(f"folder must be a folder of pictures, but {folder} is not a folder.")
    files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    files = [path for path in files if not any(part.startswith(".") for part in path.relative_to(folder).parts)]
    side = max(int((_MOST_PIXELS / max(len(files), 1)) ** 0.5), least_side)
    pictures: dict[bytes, Tensor] = {}
    skipped: dict[str, list[str]] = {}
    deep: list[Tensor] = []
    for path in files:
        try:
            picture, is_deep = _read(path)
            if min(picture.shape) < least_side:
                raise _UnusableError(f"smaller than a patch of {least_side} x {least_side}")
            # A copy among the training pictures would give away a test picture.
            if (key := hashlib.sha256(picture.numpy().tobytes()).digest()) in pictures:
                raise _UnusableError("a copy of another")
            pictures[key] = middle(picture, side)
            deep += [pictures[key]] * is_deep
        except _UnusableError as error:
            skipped.setdefault(str(error), []).append(str(path.relative_to(folder)))
    notes = "; ".join(
        f"{len(names)} {cause} ({', '.join(names[:3])}{', ...' * (len(names) > 3)})" for cause, names in skipped.items()
    )
    if len(pictures) < 2:
        raise ValueError(
            f"{folder} must hold at least 2 usable pictures, one to train on and one to test, but has {len(pictures)}."
            + (f" Skipped: {notes}." if notes else "")
        )
    if notes:
        warnings.warn(f"Using {len(pictures)} pictures of {folder}. Skipped: {notes}.", stacklevel=3)
    bits = max((round(65535 * float(picture.max())).bit_length() for picture in deep), default=16)
    if 0 < bits < 15:  # cameras store 10 to 14 bits in files of 16
        warnings.warn(
            f"The 16-bit pictures of {folder} use {bits} bits, so {2**bits - 1} counts as white.", stacklevel=3
        )
        for picture in deep:
            picture.mul_(65535 / (2**bits - 1)).clamp_(max=1)
    return list(pictures.values())


def middle(picture: Tensor, side: int) -> Tensor:
    """The middle of a picture, at most ``side`` pixels each way."""
    top, left = (max(size - side, 0) // 2 for size in picture.shape)
    return picture[top : top + side, left : left + side].clone()


class _UnusableError(Exception):
    pass


def _read(path: Path) -> tuple[Tensor, bool]:
    """The picture, and whether it holds integers of more than 8 bits."""
    pillow, operations = need("PIL.Image", "PatchData"), need("PIL.ImageOps", "PatchData")
    try:
        with pillow.open(path) as file:  # by its content, whatever its extension
            image = operations.exif_transpose(file)
            deep = image.mode == "F" or image.mode.startswith("I")
            values = np.array(image if deep else image.convert("RGBA"), dtype=np.float32)
    except pillow.UnidentifiedImageError as error:
        raise _UnusableError("not a picture") from error
    except Exception as error:  # each decoder fails in a way of its own
        raise _UnusableError("damaged or unreadable") from error
    if deep:
        values /= 1 if image.mode == "F" else 65535
        if not ((values >= 0) & (values <= 1)).all():
            raise _UnusableError("with values outside 0 to 1, or 0 to 65535 for integers")
        return torch.from_numpy(values), image.mode != "F"
    grey, opacity = values[..., :3] @ _LUMINANCE / 255, values[..., 3] / 255
    return torch.from_numpy(grey * opacity + (1 - opacity)), False  # on white
