import gc
import sys

import numba
import numpy as np
import pytest
from numba.core import event

from torchsparse_bayes.base import compiling
from torchsparse_bayes.base.spans import spans
from torchsparse_bayes.base.vectors import helper


@pytest.mark.parametrize(
    ("terminal", "module", "lines"),
    [(True, "torchsparse_bayes.k", 1), (False, "torchsparse_bayes.k", 0), (True, "other", 0)],
)
def test_our_compiling_is_announced_once_on_a_terminal(monkeypatch, capsys, terminal, module, lines):
    def double(value):
        return 2 * value

    double.__module__ = module
    monkeypatch.setitem(sys.modules, module, sys.modules[__name__])
    monkeypatch.setattr(
        event,
        "_registered",
        {"numba:compile": [compiling._Listener()], **{kind: [] for kind in event._builtin_kinds - {"numba:compile"}}},
    )
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    kernel = numba.njit(double)
    assert (kernel(1), kernel(1.5)) == (2, 3.0)
    assert capsys.readouterr().err.count("compiling") == lines
    assert gc.isenabled()


def test_spans_index_as_arrays_do():
    def shuffle(table):
        row = table[1, 2, 1:3]
        row[1] = table[0][1, 3] + len(table[1:]) + len(table[0, 0, :99])
        table[0, 0, 0] = row[0]

    compiled = numba.njit(shuffle)
    ours, expected = np.arange(24.0).reshape(2, 3, 4), np.arange(24.0).reshape(2, 3, 4)
    numba.njit(lambda table: compiled(spans(table)))(ours)
    shuffle(expected)
    assert ours.tolist() == expected.tolist() != np.arange(24.0).reshape(2, 3, 4).tolist()


def test_a_helper_becomes_machine_code_only_within_its_kernel(monkeypatch):
    """This fails if Numba renames the steps that we skip, which would cost users seconds and nothing else."""
    skipped = []
    monkeypatch.setattr(compiling._LinkedOnly, "_optimize_final_module", lambda library: skipped.append(library.name))

    @helper
    def inner(values):
        return values[0] - values[1]

    @helper
    def outer(values):
        return inner(values) * inner(values[1:])

    assert numba.njit(lambda values: outer(values))(np.array([7.0, 4.0, 2.0])) == 6
    assert [name.rpartition(".")[2] for name in skipped] == ["inner", "outer"]
