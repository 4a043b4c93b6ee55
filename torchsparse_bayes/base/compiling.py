"""What happens around the compilation of one of our kernels, which a machine needs once."""

import gc
import sys
from typing import Any

from numba.core import event

_PACKAGE = __name__.partition(".")[0]


class _Listener(event.Listener):
    """Numba holds one lock while it compiles, so these calls never overlap."""

    def __init__(self) -> None:
        self.depth, self.collects, self.has_spoken = 0, False, False

    def on_start(self, news: Any) -> None:
        if not self.depth:
            if not str(news.data["dispatcher"].py_func.__module__).startswith(_PACKAGE + "."):
                return
            if not self.has_spoken and getattr(sys.stderr, "isatty", bool)():
                self.has_spoken = True
                print(f"{_PACKAGE}: compiling for this CPU, which takes some seconds, once.", file=sys.stderr)
            # The compiler makes many objects, and each collection would walk through all of torch's too.
            self.collects = gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, news: Any) -> None:
        if self.depth == 1 and self.collects:
            gc.enable()
        self.depth = max(self.depth - 1, 0)


def listen() -> None:
    """Say so on a terminal when a kernel is first compiled, and pause the garbage collector meanwhile."""
    event.register("numba:compile", _Listener())
