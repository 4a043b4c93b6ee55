"""Reading the user's arrays from files."""

import os
import zipfile
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ...base.tensors import as_tensor


def read_array(value: Any, name: str) -> Tensor:
    """Take an array, or a ``.npy``, ``.npz`` or safetensors file. Nothing is unpickled.

    Of several arrays in a file it takes the one called ``name``, or the one that ``"file:key"`` names.
    """
    if not isinstance(value, (str, os.PathLike)):
        return as_tensor(value, name)
    path, key = Path(value).expanduser(), None
    stem, _, tail = str(path).rpartition(":")
    if not path.is_file() and Path(stem).is_file():
        path, key = Path(stem), tail
    if not path.is_file():
        raise FileNotFoundError(f"{name} names the file {path}, which does not exist (looking from {Path.cwd()}).")
    with open(path, "rb") as file:
        head = file.read(9)

    def pick(keys: Collection[str], get: Callable[[str], Any]) -> Any:
        wanted = key or (next(iter(keys)) if len(keys) == 1 else name)
        if wanted not in keys:
            raise LookupError(f"has no array called {wanted!r}, only {sorted(keys)}; choose one as '{path}:key'")
        return get(wanted)

    try:
        if head.startswith(b"\x93NUMPY"):
            array = np.load(path)
        elif head.startswith(b"PK"):
            with open(path, "rb") as file, np.load(file) as archive:
                array = pick(archive.files, archive.get)
        elif head[8:] == b"{":
            with safe_open(path, "pt") as content:
                array = pick(content.keys(), content.get_tensor).clone()
        else:
            raise LookupError("is not a .npy, .npz or safetensors file; write it with numpy.save")
    except LookupError as error:
        raise ValueError(f"{path}, given as {name}, {error}.") from None
    except (ValueError, EOFError, OSError, SafetensorError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path}, given as {name}, is cut short, damaged or holds Python objects ({error}); "
            "save it again as an array of numbers."
        ) from error
    return as_tensor(array, f"{name}, from {path},")
