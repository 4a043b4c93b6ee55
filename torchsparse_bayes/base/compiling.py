"""What happens around the compilation of one of our kernels, which a machine needs once."""

import gc
import sys
from typing import Any

from numba.core import codegen, compiler, event

_PACKAGE = __name__.partition(".")[0]
_Library: Any = codegen.JITCodeLibrary
_STEPS = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")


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


class _LinkedOnly(_Library):
    """Code that never runs by itself. It is optimised, and turned into machine code, only within its kernel."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class HelperCompiler(compiler.Compiler):
    """Numba would compile a helper once by itself, and again in each caller up to the kernel."""

    def define_pipelines(self) -> Any:
        if all(hasattr(_Library, name) for name in _STEPS):  # they are private, and another Numba may lack them
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()
