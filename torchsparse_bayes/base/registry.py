"""The classes that ``tsb.save`` may write and ``tsb.load`` may build."""

from typing import Any

from .part import Part

_CLASSES: dict[str, type[Part]] = {}


def register(kind: Any = None, /, *, name: str | None = None, trusted: bool = False) -> Any:
    """Let a class of your own be saved, and loaded wherever it is imported. Use it as a decorator.

    The class must derive from a solver, prior, penalty or operator. It is rebuilt from its ``config()``.

    Args:
        name: What files call it. The default is its module and name, so give one if the class may move.
        trusted: Set this if the class is tested, and stores with ``declare`` every value that can change or that
            differs by problem. Finished problems can then leave a batch early. An operator then keeps its
            factorisations between calls, and its adjoint is no longer checked before each solve.

    >>> import tempfile, torchsparse_bayes as tsb
    >>> @tsb.register
    ... class Gentle(tsb.Lasso):
    ...     def __init__(self, lam=0.01):
    ...         super().__init__(lam)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tsb.save(Gentle(), f"{folder}/gentle.safetensors")
    ...     tsb.load(f"{folder}/gentle.safetensors")
    Gentle(lam=0.01)
    """
    if kind is None:
        return lambda later: register(later, name=name, trusted=trusted)
    if not (isinstance(kind, type) and issubclass(kind, Part)):
        raise TypeError(f"register takes a subclass of Solver, Prior, Penalty, StatePrior or Operator, got {kind!r}.")
    name = name or f"{kind.__module__}.{kind.__qualname__}"
    held = _CLASSES.get(name, kind)
    # A notebook's cell defines its class anew each time it runs.
    if held.__qualname__ != kind.__qualname__ or not (held.__module__ == kind.__module__ or _in_script(held, kind)):
        raise ValueError(f"The name {name!r} is taken by {held.__module__}.{held.__qualname__}; pass another name=.")
    _CLASSES[name], kind.is_trusted = kind, kind.is_trusted or trusted
    return kind


def _in_script(*kinds: type) -> bool:
    return any(kind.__module__ in ("__main__", "__mp_main__") for kind in kinds)


def name_of(kind: type) -> str | None:
    """What files call a class, or None if it is not registered."""
    return next((name for name, held in _CLASSES.items() if held is kind), None)


def class_named(name: str) -> type[Part] | None:
    """The class that a file means. One that ran as a script is the same when imported, so it is found by its name."""
    if name in _CLASSES or "." not in name:
        return _CLASSES.get(name)
    alike = [kind for key, kind in _CLASSES.items() if key.endswith(name[name.rindex(".") :])]
    return alike[0] if len(alike) == 1 and (name.startswith("__main__.") or _in_script(alike[0])) else None
