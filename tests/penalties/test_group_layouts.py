import pytest
import torch

from torchsparse_bayes.penalties import L1, Group

LAYOUTS = [3, [0, 1, 2, 0, 1, 2], [0, 1, 0, 1, 0, 1], [0, 1, 2, 3, 0, 1], [1, 0, 0, 2, 1, 1]]


def by_hand(v, labels):
    norms = torch.stack([v[:, labels == label].norm(dim=-1) for label in labels], -1)
    return v * (1 - 1 / norms).relu()


@pytest.mark.parametrize("groups", LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("gradients", [True, False])
def test_every_layout_gives_the_group_threshold(groups, dtype, gradients):
    v, labels = torch.randn(9, 6, dtype=dtype), torch.arange(6) // 3 if groups == 3 else torch.tensor(groups)
    v[0] = 0
    with torch.set_grad_enabled(gradients):
        assert torch.allclose(Group(L1(1.0), groups).prox(v), by_hand(v, labels))


def test_loaded_labels_replace_the_layout():
    group, v = Group(L1(1.0), LAYOUTS[1]), torch.randn(9, 6)
    group.load_state_dict(Group(L1(1.0), LAYOUTS[4]).state_dict())
    assert torch.allclose(group.prox(v), by_hand(v, torch.tensor(LAYOUTS[4])), atol=1e-6)
