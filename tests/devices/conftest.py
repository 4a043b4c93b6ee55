import pytest

from torchsparse_bayes.core import implicit, staging


@pytest.fixture
def hurry(monkeypatch, thorough):
    """A function after which every stage ends within two steps, as a played device is slow."""
    iterate = staging.iterate

    def briefly(solver, problem, *rest):
        return iterate(solver, problem.replace(max_iter=min(problem.max_iter, 2)), *rest)

    def begin():
        if not thorough:
            monkeypatch.setattr(staging, "iterate", briefly)
            monkeypatch.setattr(implicit, "_MAX_PRODUCTS", 2)

    return begin
