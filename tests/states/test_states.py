"""Every state prior against enumeration of all its states."""

import itertools
import math

import pytest
import torch

import torchsparse_bayes as tsb
from torchsparse_bayes.base.part import RunMode, altered
from torchsparse_bayes.states import Bernoulli, Categorical, Chain, Ising, Submodular, Tree

PARENTS = [3, -1, 1, 1, 3, 0, -1]  # two roots, and a child listed before its parent
EDGES = [[0, 1], [1, 2], [2, 0], [2, 3], [3, 4], [4, 5], [5, 6], [6, 3], [1, 5], [0, 1], [4, 4]]


def rand(*shape):
    return 0.05 + torch.rand(*shape, dtype=torch.float64)


def markov(parents, transition, initial):
    def cost(s):
        rows = [initial if p < 0 else transition[i, s[p]] for i, p in enumerate(parents)]
        return -sum(math.log(row[k] / row.sum()) for row, k in zip(rows, s, strict=True))

    return cost


def build(name):
    """A prior, its cost written out plainly, N and S."""
    if name == "bernoulli":
        p = rand(7) / 1.1
        return Bernoulli(p), lambda s: -sum(math.log(p[i] if k else 1 - p[i]) for i, k in enumerate(s)), 7, 2
    if name == "categorical":
        p = rand(5, 3)
        return Categorical(p), lambda s: -sum(math.log(p[i, k] / p[i].sum()) for i, k in enumerate(s)), 5, 3
    if name.startswith("chain"):
        n, count = map(int, name.split()[1:])
        transition, initial = rand(n, count, count) ** 3, rand(count)
        return Chain(transition, initial), markov(range(-1, n - 1), transition, initial), n, count
    if name == "tree":
        transition, initial = rand(7, 3, 3) ** 3, rand(3)
        return Tree(PARENTS, transition, initial), markov(PARENTS, transition, initial), 7, 3
    if name.startswith("ising"):
        w, field = rand(len(EDGES)), rand(7) - 0.5

        def cost(s):
            return (
                sum(c * (s[i] != s[j]) for c, (i, j) in zip(w, EDGES, strict=True)) + field @ torch.tensor(s).double()
            )

        return altered(Ising(EDGES, w, field), run_mode=RunMode(kernels=name == "ising")), cost, 7, 2
    w = rand(3, 9)

    def function(s):
        return (w @ s).sqrt().sum() + s.diff().abs().sum() / 2 - s.sum() / 2 + 1

    return Submodular(function), lambda s: function(torch.tensor(s).double()), 9, 2


def enumerate_states(name):
    prior, cost, n, count = build(name)
    every = list(itertools.product(range(count), repeat=n))
    plain = torch.tensor([float(cost(s)) for s in every], dtype=torch.float64)
    return prior, torch.tensor(every), plain, torch.nn.functional.one_hot(torch.tensor(every)).double()


WITH_MARGINALS = ["bernoulli", "categorical", "chain 1 2", "chain 8 2", "chain 5 3", "tree"]


@pytest.mark.parametrize("name", [*WITH_MARGINALS, "ising", "ising by total variation", "submodular"])
def test_cost_and_minimiser(name):
    prior, every, plain, hot = enumerate_states(name)
    assert torch.allclose(prior.cost(every, torch.float64), plain)
    costs = torch.randn(4, 10, *hot.shape[1:], dtype=torch.float64)
    costs[0, :, 0] *= 1e8
    expected = every[(torch.einsum("abns,kns->abk", costs, hot) + plain).argmin(-1)]
    assert torch.equal(prior.minimise(costs), expected)
    assert not torch.equal(costs.argmin(-1), expected)
    assert prior.minimise(costs[:0]).shape == (0, 10, every.shape[1])


@pytest.mark.parametrize("name", WITH_MARGINALS)
def test_soft_states_are_the_marginals(name):
    prior, _, plain, hot = enumerate_states(name)
    costs = torch.randn(3, *hot.shape[1:], dtype=torch.float64, requires_grad=True)
    posterior = (-(torch.einsum("bns,kns->bk", costs, hot) + plain) / 0.7).softmax(-1)
    assert torch.allclose(prior.soft(costs, 0.7), torch.einsum("bk,kns->bns", posterior, hot))
    assert torch.autograd.gradcheck(prior.soft, costs, fast_mode=True)


@pytest.mark.parametrize("name", [*WITH_MARGINALS, "ising"])
def test_samples_have_the_priors_pair_statistics(name):
    prior, every, plain, hot = enumerate_states(name)
    drawn = prior.sample((3000, every.shape[1]), generator=torch.Generator().manual_seed(0))
    drawn, hot = torch.nn.functional.one_hot(drawn, hot.shape[-1]).flatten(1).double(), hot.flatten(1)
    assert (drawn.T @ drawn / 3000 - hot.T * (-plain).softmax(0) @ hot).abs().max() < 0.04


@pytest.mark.parametrize("name", ["chain 8 2", "tree", "ising"])
def test_cold_soft_states_are_the_minimiser_and_survive_saving(name, tmp_path):
    prior, _, n, count = build(name)
    costs = 3 * torch.randn(5, n, count, dtype=torch.float64)
    tsb.save(prior, tmp_path / "prior.safetensors")
    assert torch.equal(
        tsb.load(tmp_path / "prior.safetensors").soft(costs, 1e-4).round().argmax(-1), prior.minimise(costs)
    )


def test_the_cut_and_total_variation_agree_on_a_lattice():
    prior, costs = Ising.lattice((24, 20), 0.7), torch.randn(4, 480, 2, dtype=torch.float64)
    assert len(prior.edges) == 23 * 20 + 24 * 19
    states = prior.minimise(costs)
    assert torch.equal(altered(prior, run_mode=RunMode(kernels=False)).minimise(costs), states)
    assert 0.05 < states.float().mean() < 0.95


def test_huge_costs_and_forbidden_states_in_single_precision():
    chain = Chain([[0.99, 0.01], [0.0, 1.0]], [1.0, 0.0])
    costs = torch.tensor([[1e9, 0.0], [1e8, 1e8], [1e8, 0.0], [0.0, 1.0], [0.0, 1.0]], requires_grad=True)
    assert chain.minimise(costs).tolist() == [0, 1, 1, 1, 1]
    chain.soft(costs)[:, 1].sum().backward()
    assert costs.grad.isfinite().all()


def test_loading_another_trees_state_changes_the_walk():
    arguments, costs = ([[0.99, 0.01], [0.01, 0.99]], [0.5, 0.5]), torch.randn(20, 4, 2)
    tree, other = Tree([-1, 0, 1, 2], *arguments), Tree([-1, -1, 0, 1], *arguments)
    tree.load_state_dict(other.state_dict())
    assert torch.equal(tree.minimise(costs), other.minimise(costs))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Ising([[0, 1]], -1.0), "not submodular"),
        (lambda: Submodular(lambda s: s.sum() ** 2).minimise(torch.zeros(4, 2)), "not submodular"),
        (lambda: Submodular(lambda s: -s.diff().abs().sum()).minimise(torch.zeros(40, 2)), "not submodular"),
        (lambda: Ising([[0, 5]]).minimise(torch.zeros(3, 2)), "below N = 3"),
        (lambda: Ising([[0, 1]], [1.0, 2.0]), "coupling must be"),
        (lambda: Tree([1, 0, -1], torch.ones(2, 2), [1, 1]), "cycles"),
        (lambda: Tree([-1, 0], torch.ones(2, 2), [1, 1]).minimise(torch.zeros(3, 2)), "length, 3"),
        (lambda: Chain([[1, 1], [0, 0]], [1, 1]), "each row of transition"),
        (lambda: Chain(torch.ones(2, 2), [1, 1, 1]), "initial must be"),
        (lambda: Bernoulli(0.5).minimise(torch.zeros(4, 3)), "costs must be"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(ValueError, match=message):
        action()
