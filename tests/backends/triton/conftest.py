import pytest
import torch


@pytest.fixture(autouse=True)
def _quicker_interpreter(monkeypatch):
    """The interpreter patches Triton's language anew at each call of a helper, which is most of its time."""
    interpreter = pytest.importorskip("triton.runtime.interpreter")
    patch, launch, seen = interpreter._patch_lang, interpreter.GridExecutor.__call__, set()

    def once(function):
        if function.__module__ not in seen:
            seen.add(function.__module__)
            return patch(function)

    def afresh(*arguments, **keywords):
        seen.clear()
        return launch(*arguments, **keywords)

    monkeypatch.setattr(interpreter, "_patch_lang", once)
    monkeypatch.setattr(interpreter.GridExecutor, "__call__", afresh)


@pytest.fixture
def device():
    """Where the kernels run: on a card if there is one, and else in the interpreter."""
    return "cuda" if torch.cuda.is_available() else "cpu"
