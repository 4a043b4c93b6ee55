"""The base of every module here: declared hyperparameters, and cheap copies that hold other values."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar, get_args

import torch
from torch import Tensor, nn

from .checks import COUNTS, Range, check_choice, check_count, check_range
from .tensors import as_tensor, dtype_name, like

Per = Literal["coefficient", "problem", "batch"] | None
F = TypeVar("F", bound=Callable[..., Any])
M = TypeVar("M", bound=nn.Module)

_RANGES = get_args(Range)
_NO_TENSOR = frozenset([*vars(nn.Module()), "declared", "run_mode", "call_view", "moved_to"])  # attributes to skip


@dataclass(frozen=True)
class Declared:
    """The range and layout of one hyperparameter; see :meth:`Part.declare`."""

    valid: Range
    per: Per
    event_dims: int
    required: bool
    cast: bool
    follows_y: bool = False  # whether the value came as a list or an array, which has no device of its own

    def holding(self, value: Any) -> "Declared":
        """This declaration, for a value that is given as ``value``."""
        listed = not (value is None or isinstance(value, (Tensor, int, float, complex)))
        return self if listed == self.follows_y else dataclasses.replace(self, follows_y=listed)

    def batch_dims(self, value: Any) -> int:
        """How many leading axes of ``value`` run over problems."""
        if self.per is None or not isinstance(value, Tensor):
            return 0
        return max(value.ndim - self.event_dims - (0 if self.per == "batch" else 1), 0)

    def read(self, name: str, value: Any) -> Any:
        """``value`` as it is stored."""
        if self.valid in COUNTS and value is not None:
            return check_count(name, value, COUNTS[self.valid])
        return coerce(name, value)


class RunMode(NamedTuple):
    """How the call at hand runs. Every part of that call's copy of the solver holds it."""

    y: Tensor | None = None  # gives the dtype and the device
    surrogates: bool = False  # a net is training, so gates pass surrogate gradients
    blind: bool = False  # no value may be read, not even on the CPU
    counted: bool = False  # a net, or tol=0
    kernels: bool = True  # whether the backend allows them


def coerce(name: str, value: Any) -> Any:
    """Keep numbers as Python numbers, which suit any dtype and device; make tensors of the rest."""
    if value is None or type(value) is float:
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    return complex(value) if isinstance(value, numbers.Complex) else as_tensor(value, name)


class _Yielding:
    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method
        functools.update_wrapper(self, method)

    def __call__(self, *arguments: Any) -> Any:
        return self.method(*arguments)

    def __get__(self, part: Any, kind: type | None = None) -> Any:
        for store in () if part is None else ("_modules", "_parameters", "_buffers"):
            if self.method.__name__ in part.__dict__.get(store, ()):
                return part.__dict__[store][self.method.__name__]
        return self if part is None else self.method.__get__(part, kind)


def yielding(method: F) -> F:
    """Let a subclass keep data under this method's name, as older ones may. Call the method through the class."""
    return _Yielding(method)  # type: ignore[return-value]


class Part(nn.Module):
    """A module whose hyperparameters may be numbers, tensors or parameters: the base of solvers, priors and so on."""

    is_trusted: ClassVar[bool] = False  # see `register`
    sealed: ClassVar[bool] = False  # whether the parts inside it are hidden from a call's overrides
    run_mode = RunMode()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        parent = next(base for base in cls.__mro__[1:] if issubclass(base, Part))
        cls.is_trusted = parent.is_trusted and overridden(cls, parent) <= {"config", "extra_repr", "log_prob", "sample"}

    def __init__(self) -> None:
        super().__init__()
        self.__dict__["declared"] = {}

    declared: dict[str, Declared]

    def declare(
        self,
        name: str,
        value: Any,
        valid: Range = "real",
        *,
        per: Per = "coefficient",
        event_dims: int = 0,
        required: bool = False,
        cast: bool = True,
    ) -> None:
        """Store a hyperparameter, so that it is checked, moved, saved, and open to override in a call.

        Inside a solver's methods it is then a tensor of the problem's precision, on its device. A count stays an int.

        Args:
            name: The attribute, and the keyword that overrides it.
            value: A number, an array, a tensor, an ``nn.Parameter`` or None.
            valid: "positive", "nonnegative", "probability", "flag", "real", or "any" (complex too);
                or for one integer, "count" (1, 2, ...) or "whole" (0, 1, ...).
            per: "coefficient" for ``[..., N]``, "problem" for ``[..., 1]``, "batch" for ``[...]``,
                or None for a value that is not broadcast.
            event_dims: How many axes of its own follow those, such as a mixture's components.
            required: Whether a call refuses to run while it is None.
            cast: If false, a plain number stays one inside a call, so that a step can branch on it.
        """
        check_choice("valid", valid, _RANGES)
        check_choice("per", per, ("coefficient", "problem", "batch", None))
        per, cast = (None, False) if valid in COUNTS else (per, cast)
        self.declared[name] = Declared(valid, per, check_count("event_dims", event_dims, 0), required, cast)
        setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        declared = self.__dict__.get("declared", {}).get(name)
        if declared is None:
            return super().__setattr__(name, value)
        self.declared[name], value = declared.holding(value), declared.read(name, value)
        if value is not None:
            check_range(name, value, declared.valid)
        for store in (self.__dict__, self._parameters, self._buffers):
            store.pop(name, None)
        if not isinstance(value, Tensor):
            return self.__dict__.update({name: value})
        if isinstance(value, nn.Parameter):
            return self.register_parameter(name, value)
        return self.register_buffer(name, value)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._make_room(name, "_buffers")
        super().register_buffer(name, tensor, persistent)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        self._make_room(name, "_parameters")
        super().register_parameter(name, param)

    def _make_room(self, name: str, store: str) -> None:
        if isinstance(getattr(type(self), name, None), _Yielding):
            self.__dict__[store][name] = None

    @yielding
    def config(self) -> dict[str, Any]:
        """Return the constructor's arguments, which ``tsb.save`` writes.

        By default each is read from the attribute of its name, and ``**options`` stands for the base class's arguments.
        """
        return {name: getattr(self, name) for name in argument_names(type(self)) if holds(self, name)}

    def check_values(self) -> None:
        """Optional: check what the declared ranges cannot, such as one value against another. Each call asks."""

    def inner_width(self, n_coefficients: int) -> int:
        """How many coefficients the parts inside this one see."""
        return n_coefficients

    def shifted(self, offsets: Mapping[str, Tensor], reference: Tensor) -> Self:
        """A shallow copy with each hyperparameter moved by its offset, on a scale that keeps it in range."""
        values = {}
        for name, offset in offsets.items():
            declared, value = self.declared[name], like(getattr(self, name), reference)
            if declared.valid in ("real", "any"):
                values[name] = value + offset * self.shift_unit(reference)[(..., *[None] * declared.event_dims)]
            else:
                moved = value * offset.exp()
                values[name] = moved / (moved + (1 - value)) if declared.valid == "probability" else moved
        return altered(self, **values)

    def shift_unit(self, reference: Tensor) -> Tensor:
        """The unit in which ``shifted`` moves a value of either sign."""
        return like(1.0, reference)

    def defines(self, method: str) -> bool:
        """Whether a subclass has replaced an optional method of the interface."""
        return sum(method in kind.__dict__ for kind in type(self).__mro__) > 1

    def extra_repr(self) -> str:
        shown = {
            name: v for name, v in type(self).config(self).items() if v is not None and not isinstance(v, nn.Module)
        }
        return ", ".join(f"{name}={_brief(value)}" for name, value in shown.items())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # An empty tensor remembers the device, for a part whose values are all numbers.
        mark = self.__dict__.pop("moved_to", None)
        mark = fn(torch.empty(0, dtype=torch.bool, device="cpu") if mark is None else mark)
        self.__dict__.update({} if mark.is_cpu or mark.is_meta else {"moved_to": mark})
        return super()._apply(lambda tensor: _convert(fn, tensor), recurse)


def argument_names(kind: type) -> list[str]:
    """The names that a constructor takes, followed through ``**options`` into its bases'."""
    names: list[str] = []
    for base in kind.__mro__:
        if "__init__" in vars(base):
            parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
            if not any(p.kind == p.VAR_KEYWORD for p in parameters):
                break
    return list(dict.fromkeys(names))


def holds(part: Part, name: str) -> bool:
    """Whether ``name`` is an attribute, and not a method."""
    return hasattr(part, name) and getattr(getattr(part, name), "__self__", None) is not part


def overridden(kind: type, base: type) -> set[str]:
    """The methods and properties of ``base`` that its subclass ``kind`` replaces."""
    own = {name for each in kind.__mro__ if each not in base.__mro__ for name in vars(each) if name[:2] != "__"}
    return {name for name in own if callable(old := getattr(base, name, None)) or isinstance(old, property)}


def definer(kind: type, name: str) -> Any:
    """The class from which ``kind`` has this attribute."""
    return next(base for base in kind.__mro__ if name in base.__dict__)


def modules_of(module: nn.Module) -> list[nn.Module]:
    """``module.modules()``, at a fraction of its cost."""
    found = [module]
    for child in module._modules.values():
        found += [] if child is None else modules_of(child)
    return found


def parts_of(module: nn.Module) -> list[Part]:
    """The module and those inside it, if they are parts."""
    return [each for each in modules_of(module) if isinstance(each, Part)]


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The tensors that the attributes of ``module`` give; those of a shallow copy hide the original's."""
    own = {name: value for name, value in module.__dict__.items() if name not in _NO_TENSOR}
    stored = {**module._parameters, **module._buffers, **own}
    return {name: value for name, value in stored.items() if isinstance(value, Tensor)}


def tensors_of(module: nn.Module) -> list[tuple[str, Tensor]]:
    """Every tensor in use, here and in inner modules, whether it is registered or not."""
    return [entry for each in modules_of(module) for entry in own_tensors(each).items()]


def device_of(module: nn.Module) -> torch.device | None:
    """Where its tensors are, or else where it was moved. A scalar on the CPU goes with any device."""
    mark = module.__dict__.get("moved_to")
    otherwise = None if mark is None else mark.device
    return next((tensor.device for _, tensor in tensors_of(module) if tensor.ndim or not tensor.is_cpu), otherwise)


def trusted(module: nn.Module) -> bool:
    """Whether every class inside was registered as trusted, or changes nothing of one that was."""
    return all(
        each.is_trusted if isinstance(each, Part) else type(each) is nn.ModuleList for each in modules_of(module)
    )


def altered(module: M, /, **values: Any) -> M:
    """A shallow copy with these attributes. It is for one call: never train or save it."""
    # Written without copy.copy, which torch.compile cannot follow.
    twin = object.__new__(type(module))
    twin.__dict__.update(module.__dict__)
    twin.__dict__.update(values)
    return twin


def rebuild(module: M, changes: Callable[[Any], dict[str, Any]]) -> M:
    """Copy a tree of parts shallowly, giving each part the attributes that ``changes`` returns for it."""
    if not isinstance(module, (Part, nn.ModuleList)):
        return module
    values = changes(module) if isinstance(module, Part) else {}
    children = {name: child if child is None else rebuild(child, changes) for name, child in module._modules.items()}
    return altered(module, **values, _modules=children)


def mapped(module: M, change: Callable[[Declared, Any], Any], **attributes: Any) -> M:
    """A shallow copy in which ``change`` has acted on every hyperparameter, those of inner parts included."""

    def changes(part: Part) -> dict[str, Any]:
        values = [(name, declared, getattr(part, name)) for name, declared in part.declared.items()]
        return {name: change(declared, value) for name, declared, value in values if value is not None} | attributes

    return rebuild(module, changes)


def selected(module: M, rows: Tensor) -> M:
    """A shallow copy for the problems where the mask ``rows``, of the batch's shape, is true."""

    def pick(declared: Declared, value: Any) -> Any:
        dims = declared.batch_dims(value)
        return value.expand(*rows.shape, *value.shape[dims:])[rows] if dims else value

    return mapped(module, pick)


def _convert(fn: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """Apply a ``Module.to`` conversion that changes precision but never turns real into complex or back."""
    if tensor.is_complex():
        pairs = torch.view_as_real(tensor.resolve_conj())
        moved = _convert(fn, pairs)
        if moved is pairs:
            return tensor
        return torch.view_as_complex(moved if moved.dtype == torch.float64 else moved.float())
    try:
        result = fn(tensor)
    except TypeError:
        if tensor.dtype != torch.float64:
            raise
        result = fn(tensor.float())  # the device has no double precision
    return result.real.contiguous() if result.is_complex() else result


def _brief(value: Any) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    if value.numel() > 6 or value.is_meta:
        return f"<{'x'.join(map(str, value.shape))} {dtype_name(value)}>"
    text = ", ".join(f"{entry:.4g}" for entry in value.detach().flatten().tolist())
    return f"[{text}]" if value.ndim else text
