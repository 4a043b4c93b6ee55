"""A Markov chain of states, solved by halving: log2 N rounds, and work in proportion to N."""

import torch
from torch import Tensor

from .costs import least, lowered, probabilities, row
from .markov import Choose, Markov


class Chain(Markov):
    """A Markov chain along the coefficients, which makes large ones come in runs. States are ``[..., N]``.

    Args:
        transition: ``[S, S]``; row a holds the probabilities of the state that follows a, and is normalised.
            ``[N, S, S]`` gives one matrix for the step into each coefficient.
        initial: ``[S]``, the probabilities of the first state.

    >>> import torch, torchsparse_bayes as tsb
    >>> chain = tsb.states.Chain([[0.9, 0.1], [0.1, 0.9]], [0.5, 0.5])
    >>> chain.minimise(torch.tensor([[5.0, 0.0], [0.0, 1.0], [5.0, 0.0]]))
    tensor([1, 1, 1])
    """

    def parents_of(self, n: int, device: torch.device) -> Tensor:
        return torch.arange(-1, n - 1, device=device)

    def choose_states(self, pairs: Tensor, costs: Tensor, choose: Choose, soft: bool) -> Tensor:
        whole, halves = _merge(pairs, costs, soft)
        last = choose(whole[..., 0, :])  # the last state of each block
        for left, right in halves:
            before = last.roll(1, -1)  # the first block's rows are equal, so any state can stand before it
            last = torch.stack([choose(row(left, before) + row(right.mT, last)), last], -1).flatten(-2)
        return last[..., : costs.shape[-2]]

    def marginals(self, pairs: Tensor, costs: Tensor) -> Tensor:
        whole, halves = _merge(pairs, costs, soft=True)
        # The cost of all up to each block's end, and of all after it, by its last state.
        past, future = whole[..., 0, :], torch.zeros_like(whole[..., 0, :])
        for left, right in halves:
            past = _weave(least(lowered(past).roll(1, -2).unsqueeze(-1) + left, -2, soft=True), past)
            future = _weave(least(right + lowered(future).unsqueeze(-2), soft=True), future)
        return probabilities((past + future)[..., : costs.shape[-2], :])


def _merge(pairs: Tensor, costs: Tensor, soft: bool) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
    """The whole chain's cost by the states before it and at its end, and that of its halves, quarters and so on."""
    n = costs.shape[-2]
    # Steps that cost nothing fill the chain to a power of two.
    blocks = torch.nn.functional.pad(pairs + costs.unsqueeze(-2), (0, 0, 0, 0, 0, 2 ** (n - 1).bit_length() - n))
    halves = []
    while blocks.shape[-3] > 1:
        left, right = blocks[..., 0::2, :, :], blocks[..., 1::2, :, :]
        halves.append((left, right))
        blocks = least(left.unsqueeze(-1) + right.unsqueeze(-3), -2, soft=soft)
        blocks = blocks - least(least(blocks.detach()))[..., None, None]
    return blocks, halves[::-1]


def _weave(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack([even, odd], -2).flatten(-3, -2)
