"""Reading a folder of pictures."""

import contextlib
import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.extras import need

_MOST_PIXELS = 2**28  # kept in memory, 1 GB; beyond that each picture gives its middle
_DARK = 0.065  # just above the white of 12 bits in a file of 16
_LUMINANCE = np.array([0.2125, 0.7154, 0.0721], dtype=np.float32)  # as scikit-image weighs the bundled pictures


def read_folder(folder: str | os.PathLike[str], least_side: int, digest: Any = None) -> list[Tensor]:
    """Return two or more distinct grey pictures ``[H, W]`` with values from 0 to 1, in the order of their names.

    A hashlib ``digest`` is updated with the files that are used.
    """
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(f"folder must be a folder of pictures, but {folder} is not a folder.")
    files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    files = [path for path in files if not any(part.startswith(".") for part in path.relative_to(folder).parts)]
    runs = {path.parent for path in files if path.name == "report.json" and path.with_name("net.safetensors").exists()}
    runs.discard(folder)
    files = [path for path in files if path.parent not in runs]  # their plots are not the user's pictures
    side = max(int((_MOST_PIXELS / max(len(files), 1)) ** 0.5), least_side)
    pictures: dict[bytes, Tensor] = {}
    skipped: dict[str, list[str]] = {}
    deep: list[Tensor] = []
    names: list[str] = []
    stretched: list[str] = []
    for path in files:
        name = str(path.relative_to(folder))
        try:
            picture, is_deep = _read(path)
            if min(picture.shape) < least_side:
                raise _UnusableError(f"smaller than a patch of {least_side} x {least_side}")
            # A copy among the training pictures would give away a test picture.
            if (key := hashlib.sha256(picture.numpy().tobytes()).digest()) in pictures:
                raise _UnusableError("a copy of another")
        except _UnusableError as error:
            skipped.setdefault(str(error), []).append(name)
            continue
        low, high = min(float(picture.min()), 0), float(picture.max())
        if low < 0 or high > 1:
            picture, is_deep = (picture - low) / (high - low or 1), False
            stretched.append(name)
        pictures[key] = middle(picture, side)
        deep += [pictures[key]] * is_deep
        names.append(name)
        if digest is not None:
            digest.update(path.read_bytes())
    notes = "; ".join(f"{len(found)} {cause} ({_some(found)})" for cause, found in skipped.items())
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
    if stretched:
        warnings.warn(
            f"Some pictures of {folder} have values outside 0 to 1, or 0 to 65535 for integers, so each was scaled by "
            f"its own range: {_some(stretched)}.",
            stacklevel=3,
        )
    if dark := [name for name, picture in zip(names, pictures.values(), strict=True) if 0 < picture.max() < _DARK]:
        warnings.warn(
            f"Some pictures of {folder} are nearly black: {_some(dark)}. Scale them to fill their files' range.",
            stacklevel=3,
        )
    return list(pictures.values())


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + ", ..." * (len(names) > 3)


def middle(picture: Tensor, side: int) -> Tensor:
    """The middle of a picture, at most ``side`` pixels each way."""
    top, left = (max(size - side, 0) // 2 for size in picture.shape)
    return picture[top : top + side, left : left + side].clone()


class _UnusableError(Exception):
    pass


def _read(path: Path) -> tuple[Tensor, bool]:
    """The picture, and whether it holds integers of more than 8 bits."""
    values = _read_deep_tiff(path)
    values = _read_any(path) if values is None else values
    if not np.isfinite(values).all():
        raise _UnusableError("with NaN or infinite values")
    is_deep = values.dtype.kind in "iu" and values.dtype.itemsize > 1
    white = 65535 if is_deep else 255 if values.dtype == np.uint8 else 1
    values = values.astype(np.float32)
    if values.ndim == 2:
        return torch.from_numpy(values / white), is_deep
    grey, opacity = values[..., :3] @ _LUMINANCE / white, values[..., 3] / white if values.shape[-1] == 4 else 1
    grey = grey.clip(max=1) if values.max() <= white else grey  # rounding may pass it
    return torch.from_numpy(grey * opacity + (1 - opacity)), is_deep  # on white


def _read_any(path: Path) -> np.ndarray:
    pillow, operations = need("PIL.Image", "PatchData"), need("PIL.ImageOps", "PatchData")
    try:
        with pillow.open(path) as file:  # by its content, whatever its extension
            image = operations.exif_transpose(file)
            return np.array(image if image.mode == "F" or image.mode.startswith("I") else image.convert("RGBA"))
    except pillow.UnidentifiedImageError as error:
        raise _UnusableError("not a picture") from error
    except Exception as error:  # each decoder fails in a way of its own
        raise _UnusableError("damaged or unreadable") from error


def _read_deep_tiff(path: Path) -> np.ndarray | None:
    """Pillow keeps only 8 bits of each colour, and reads no float64 or colours in floats."""
    with contextlib.suppress(Exception), need("tifffile", "PatchData").TiffFile(path) as file:
        page = file.pages[0]
        if page.photometric.name == "RGB" and page.dtype.itemsize > 1 and page.axes in ("YXS", "SYX"):
            return np.moveaxis(page.asarray(), page.axes.index("S"), -1)
        if page.dtype == np.float64 and page.axes == "YX":
            return page.asarray()
    return None
