"""Reading the user's arrays from files."""

import io
import os
import pickle
import zipfile
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from ...base.tensors import as_tensor
from .tables import read_table

_DAMAGE = (ValueError, TypeError, EOFError, OSError, RuntimeError, SafetensorError, zipfile.BadZipFile, zlib.error)


def locate(value: Any, folder: Path = Path()) -> tuple[Path, str | None] | None:
    """The file that ``value`` names as seen from ``folder``, and the key that follows it; or None."""
    if not isinstance(value, (str, os.PathLike)):
        return None
    path = folder / Path(value).expanduser()
    stem, _, key = str(path).rpartition(":")
    return (path, None) if path.exists() else (Path(stem), key) if Path(stem).is_file() else None


def read_array(value: Any, name: str) -> Tensor:
    """:func:`read_matrix`, as a dense tensor."""
    array = read_matrix(value, name)
    array = array.toarray() if scipy.sparse.issparse(array) else array
    return array.to_dense() if isinstance(array, Tensor) else as_tensor(array, name)


def read_matrix(value: Any, name: str) -> Any:
    """Read a ``.npy``, ``.npz``, ``.mat``, ``.mtx``, ``.pt``, safetensors or text file; return anything else as is.

    Of several arrays in a file it takes the one called ``name``, or the one that ``"file:key"`` names. A sparse matrix
    stays sparse. No object but an array is ever built from a file.
    """
    if not isinstance(value, (str, os.PathLike)):
        return value
    path, key = locate(value) or (Path(value), None)
    if not path.is_file():
        raise FileNotFoundError(f"{name} names the file {path}, which does not exist (looking from {Path.cwd()}).")

    def pick(keys: Collection[str], get: Callable[[str], Any]) -> Any:
        wanted = key or (next(iter(keys)) if len(keys) == 1 else name)
        if wanted not in keys:
            raise LookupError(f"has no array called {wanted!r}, only {sorted(keys)}; choose one as '{path}:key'")
        return get(wanted)

    try:
        array = _read(path, pick)
    except LookupError as error:
        raise ValueError(f"{path}, given as {name}, {error}.") from None
    except (*_DAMAGE, pickle.UnpicklingError, scipy.io.matlab.MatReadError) as error:
        cause = "" if isinstance(error, pickle.UnpicklingError) else f" ({error})"  # torch's would advise unpickling
        raise ValueError(
            f"{path}, given as {name}, is cut short, damaged or holds Python objects{cause}; "
            "save it again as an array of numbers."
        ) from error
    return (
        array
        if scipy.sparse.issparse(array) or isinstance(array, Tensor)
        else as_tensor(array, f"{name}, from {path},")
    )


def _read(path: Path, pick: Callable[..., Any]) -> Any:
    with open(path, "rb") as file:
        head = file.read(128)
    if head.startswith(b"\x93NUMPY"):
        return np.load(path)
    if head.startswith(b"MATLAB 7.3"):
        raise LookupError("is in MATLAB's format 7.3; save it with the option '-v7'")
    if head.startswith(b"MATLAB") or (path.suffix == ".mat" and b"\0" in head):
        found = {key: value for key, value in scipy.io.loadmat(path).items() if not key.startswith("__")}
        array = pick(found, found.get)
        if array.dtype.kind in "OV":
            raise LookupError("holds a struct or a cell array; save the matrix as a variable of its own")
        return array
    if head.lower().startswith(b"%%matrixmarket"):
        return scipy.io.mmread(io.BytesIO(path.read_bytes()))
    if head[8:9] == b"{":
        with safe_open(path, "pt") as content:
            return pick(content.keys(), content.get_tensor).clone()
    if not head.startswith(b"PK\x03\x04"):
        return read_table(path.read_bytes())
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        raise LookupError("is a spreadsheet; export it as CSV")
    if any(name.endswith("data.pkl") for name in names):
        saved = torch.load(path, map_location="cpu", weights_only=True)
        saved = pick(saved, saved.get) if isinstance(saved, dict) else saved
        return saved.detach() if isinstance(saved, Tensor) else saved
    if {"format.npy", "shape.npy", "data.npy"} <= set(names):
        return scipy.sparse.load_npz(path)
    with open(path, "rb") as file, np.load(file) as arrays:
        return pick(arrays.files, arrays.get)
