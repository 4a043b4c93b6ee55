"""Importing the packages of an optional extra."""

import importlib
import importlib.util
from types import ModuleType

HOW = 'install the examples extra: pip install ".[examples]" in a clone of torchsparse_bayes'


def available(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def need(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {name.partition('.')[0]}; {HOW}.") from error
