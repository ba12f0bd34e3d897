"""The quick forms of the filters agree with PyTorch's own."""

import pytest
import torch
import torch.nn.functional as F
from pictures import normal

from torchdenoise.ops._filters import block_means, box_sum, cell_means


@pytest.mark.parametrize("size", [1, 2, 3, 5, 8, 15])
def test_box_sums_and_block_means_are_those_of_pooling(size, device):
    image = normal((2, 3, 135, 96)).float().to(device)
    given = image.clone()
    sums = F.avg_pool2d(image, size, 1) * size**2
    assert torch.allclose(box_sum(image, size), sums, atol=1e-4)
    assert torch.allclose(block_means(image, size), F.avg_pool2d(image, size), atol=1e-5)
    cells = F.avg_pool2d(image, size, ceil_mode=True)
    assert torch.allclose(cell_means(image, size), cells, atol=1e-5)
    assert torch.equal(image, given)


def test_a_box_sum_counts_booleans():
    assert (box_sum(torch.ones(1, 1, 300, 300, dtype=torch.bool), 3) == 9).all()
