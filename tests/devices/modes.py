"""Dispatch modes that play a device on the CPU: one counts launches, one rounds like TF32, and one is like MPS."""

import contextlib
import functools
import re
from collections import Counter
from pathlib import Path
from unittest import mock

import torch
import torchgen
import yaml
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchsparse_bayes.base import devices


def mapped(change, value):
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: mapped(change, item) for key, item in value.items()}
    return type(value)([mapped(change, item) for item in value]) if isinstance(value, (list, tuple)) else value


class Launches(TorchDispatchMode):
    """Counts the operations that are not views. A Triton kernel is one."""

    def __init__(self):
        super().__init__()
        self.calls = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls[func.overloadpacket.__name__] += not func.is_view
        return func(*args, **(kwargs or {}))


class TF32(TorchDispatchMode):
    """Rounds the factors of a product to ten bits, wherever torch's settings would let a card do so."""

    FACTORS = dict.fromkeys(("mm", "bmm", "mv", "convolution"), (0, 1)) | {"convolution_backward": (0, 1, 2)}
    FACTORS |= dict.fromkeys(("addmm", "addmm_", "baddbmm", "addmv"), (1, 2))

    def __init__(self):
        super().__init__()
        self.rounded = self.spared = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, backends = func.overloadpacket.__name__, torch.backends
        if name in self.FACTORS:
            setting = (backends.cudnn.conv if "conv" in name else backends.cuda.matmul).fp32_precision
            if setting == "tf32" and args[0].dtype in (torch.float32, torch.complex64):
                args = [self.round(value) if k in self.FACTORS[name] else value for k, value in enumerate(args)]
                self.rounded += 1
            else:
                self.spared += 1
        return func(*args, **(kwargs or {}))

    @classmethod
    def round(cls, x):
        if x.is_complex():
            x = x.conj().conj_physical() if x.is_conj() else x
            return torch.view_as_complex(cls.round(torch.view_as_real(x)))
        return ((x.clone().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


# A type of device that every build of torch can name, and none computes on.
APPLE = torch.device("lazy", 0)
_FACTORISES = re.compile("cholesky|triangular|linalg_(solve|inv|lu|qr)")  # for real values only, if at all


@functools.cache
def lacking():
    """The operators that torch's own table gives a CPU kernel, and none for MPS."""
    text = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text()
    table = {entry["func"].partition("(")[0]: entry for entry in yaml.load(text, yaml.CSafeLoader)}

    def keys(entry):
        return " ".join(entry.get("dispatch", ())) + (
            keys(table[entry[k]]) if (k := "structured_delegate") in entry else ""
        )

    return {
        name for name, entry in table.items() if "CPU" in keys(entry) and not re.search(r"\bMPS|Composite", keys(entry))
    }


class Held(torch.Tensor):
    """A tensor that says it is on ``APPLE``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        with torch.inference_mode(values.is_inference()):
            self = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=APPLE, **layout)
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.held = values
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return Apple().__torch_dispatch__(func, types, args, kwargs)

    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.held.data_ptr()

    def __deepcopy__(self, memo):
        twin = Held(self.held.clone()).requires_grad_(self.requires_grad)
        twin.__dict__.update({name: value for name, value in vars(self).items() if name != "held"})
        return twin

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __repr__(self):
        return f"Held({self.held})"


class Apple(TorchDispatchMode):
    """Refuses what MPS lacks, tensors of two devices, and what CUDA refuses under deterministic algorithms."""

    def __init__(self):
        super().__init__()
        self.uploads = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, tensors, name = dict(kwargs or {}), [], func.__name__.removesuffix(".default")
        mapped(tensors.append, (args, kwargs))
        held, target = [value for value in tensors if isinstance(value, Held)], kwargs.get("device")
        there = bool(held) if target is None else target.type == APPLE.type
        if not (held or there):
            return func(*args, **kwargs)
        if name == "_has_compatible_shallow_copy_type":
            return False
        if torch.is_inference_mode_enabled() and func._can_decompose():  # autograd would have done this
            with self:
                return func.decompose(*args, **kwargs)
        strays = [value for value in tensors if value.ndim and not isinstance(value, Held)]
        self.uploads += there and ((name == "_to_copy" and not held) or bool(strays))
        self.check(name, args, kwargs, strays, there)
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        plain = mapped(lambda value: getattr(value, "held", value), (args, kwargs))
        result = func(*plain[0], **plain[1])
        if not func._schema.is_mutable or result is None:
            return mapped(Held, result) if there else result
        changed = kwargs.get("out", args[0])
        if isinstance(changed, Held) and (changed.shape, changed.stride()) != (result.shape, result.stride()):
            with torch.utils._mode_utils.no_dispatch(), torch._C._IncludeDispatchKeyGuard(torch._C.DispatchKey.Meta):
                changed.as_strided_(result.shape, result.stride())
        return changed

    @staticmethod
    def check(name, args, kwargs, strays, there):
        if name in lacking() or (_FACTORISES.search(name) and args[0].is_complex()):
            raise NotImplementedError(f"MPS lacks {name}.")
        indexes = name.startswith(("index.", "index_put", "_index_put")) and isinstance(args[0], Held)
        if strays and not (indexes or name in ("_to_copy", "copy_") or "_like" in name or name.startswith("new_")):
            raise RuntimeError(f"{name} expected all tensors to be on the same device.")
        if there and any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
            raise RuntimeError(f"{name} expected a generator of its own device.")
        varies = name == "median.dim" or (name == "cumsum" and args[0].is_floating_point())
        if varies and torch.are_deterministic_algorithms_enabled():
            raise RuntimeError(f"{name} does not have a deterministic implementation.")


class _Literals(TorchFunctionMode):
    """torch builds a tensor from Python's numbers below the reach of a dispatch mode."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor and isinstance(args[0], Held):
            func, args, kwargs = torch.tensor, args[1:], {"dtype": args[0].dtype, "device": APPLE} | kwargs
        if func in (torch.tensor, torch.as_tensor) and APPLE.type in str(kwargs.get("device")):
            return func(*args, **kwargs | {"device": None}).to(APPLE)
        if func is torch.Tensor.__setitem__ and isinstance(args[0], Held) and not isinstance(args[2], torch.Tensor):
            args = (*args[:2], args[0].new_full((), args[2]))
        return func(*args, **kwargs)


@contextlib.contextmanager
def apple():
    with mock.patch.object(devices, "LIMITED", {APPLE.type}), _Literals(), Apple() as mode:
        yield mode
