"""The regression stages beside slow float64 twins, written per pixel from the equations."""

from itertools import product

import numpy as np
import pytest
import torch
from pictures import add_noise, colour, grey, normal, psnr
from torch.testing import assert_close

import torchdenoise as td
from torchdenoise import ops
from torchdenoise._core._memory import budget_fraction
from torchdenoise.ops._linalg import solve_planar


def picture():
    return add_noise(colour(9, 12)).double()[None]


def mirrored(planes, margin):
    return np.pad(planes.numpy(), ((0, 0), (margin, margin), (margin, margin)), "symmetric")


def slow_fit(image, size, order, weight, ridge=1e-4):
    """`weight(row, column, dx, dy)` takes the centre's place in the padded image."""
    margin, terms = size // 2, (1, 3, 6)[order]
    padded = mirrored(image[0], margin)
    fit = np.zeros((image.shape[1], terms, *image.shape[2:]))
    offsets = list(product(range(-margin, margin + 1), repeat=2))
    basis = np.array([[1, dx, dy, dx * dx, dx * dy, dy * dy][:terms] for dy, dx in offsets])
    for row, column in np.ndindex(*image.shape[2:]):
        y, x = row + margin, column + margin
        weights = np.array([weight(y, x, dx, dy) for dy, dx in offsets])
        weighted = basis.T * weights / weights.sum()
        values = np.array([padded[:, y + dy, x + dx] for dy, dx in offsets])
        system = weighted @ basis + np.diag([0] + [ridge] * (terms - 1))
        fit[:, :, row, column] = np.linalg.solve(system, weighted @ values).T
    return torch.from_numpy(fit)[None]


def steering_weight(planes, h):
    def weight(y, x, dx, dy):
        xx, xy, yy = planes[:, y + dy, x + dx]
        distance = xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy
        return np.sqrt(xx * yy - xy * xy) * np.exp(-distance / (2 * h * h))

    return weight


def agrees(fast, slow, device, tolerance=0.02):
    assert fast.device.type == torch.device(device).type
    assert_close(fast.cpu().double(), slow, atol=tolerance, rtol=1e-3)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_classic_regression(order, device):
    slow = slow_fit(
        picture(), 5, order, lambda y, x, dx, dy: np.exp(-(dx * dx + dy * dy) / 2.88), 0
    )
    agrees(ops.classic_regression(picture().float().to(device), 1.2, 5, order), slow, device)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_bilateral_regression(order, device):
    guide = mirrored(picture()[0], 2)[0]

    def weight(y, x, dx, dy):
        gap = guide[y + dy, x + dx] - guide[y, x]
        return np.exp(-(dx * dx + dy * dy) / (2 * 1.5**2) - gap**2 / (2 * 60**2))

    fast = ops.bilateral_regression(picture().float().to(device), 1.5, 60, 5, order)
    agrees(fast, slow_fit(picture(), 5, order, weight), device)


def test_steering_matrices(device):
    gradients, radius = 10 * normal((1, 2, 6, 7)), 2
    padded = mirrored(gradients[0], radius)
    disk = np.clip(radius + 0.5 - np.hypot(*np.mgrid[-2:3, -2:3]), 0, 1)
    slow = torch.zeros(1, 3, 6, 7, dtype=torch.float64)
    for y, x in np.ndindex(6, 7):
        local = (padded[:, y : y + 5, x : x + 5] * disk).reshape(2, -1).T
        _, (strong, weak), (across, along) = np.linalg.svd(local, full_matrices=False)
        elongation, scale = (strong + 1) / (weak + 1), np.sqrt((strong * weak + 1e-7) / disk.sum())
        matrix = scale * (
            elongation * np.outer(across, across) + np.outer(along, along) / elongation
        )
        slow[0, :, y, x] = torch.from_numpy(matrix.flatten()[[0, 1, 3]])
    agrees(ops.steering_matrices(gradients.float().to(device), radius), slow, device)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_steering_regression(order, device):
    matrices = ops.steering_matrices(ops.pilot_gradients(picture()))
    slow = slow_fit(picture(), 7, order, steering_weight(mirrored(matrices[0], 3), 4.0))
    image, matrices = picture().float().to(device), matrices.float().to(device)
    agrees(ops.steering_regression(image, matrices, 4.0, 7, order), slow, device, 0.1)


def test_steering_kernels(device):
    matrices = ops.steering_matrices(ops.pilot_gradients(picture()))
    weight = steering_weight(matrices[0].numpy(), 3.0)
    slow = torch.tensor([weight(3, 6, dx, dy) for dy in range(-2, 3) for dx in range(-2, 3)])
    position = torch.tensor([1 * 12 + 4], device=device)
    fast = ops.steering_kernels(matrices.float().to(device), position, 3.0, 5)
    agrees(fast[0, 0], slow / slow.sum(), device, 1e-5)


def test_the_planar_solver_matches_torch():
    factors, right = normal((50, 6, 9)), normal((50, 6, 2), 1)
    matrices = factors @ factors.mT
    planar = solve_planar(torch.cat((matrices, right), 2).permute(1, 2, 0).contiguous())
    assert_close(planar.permute(2, 0, 1), torch.linalg.solve(matrices, right))


def test_the_memory_budget_does_not_change_a_fit():
    image = add_noise(grey())[None].repeat(2, 1, 1, 1)
    matrices = ops.steering_matrices(ops.pilot_gradients(image))
    whole = ops.steering_regression(image, matrices, 3.0, 7)
    with budget_fraction(0.01):
        assert_close(ops.steering_regression(image, matrices, 3.0, 7), whole, atol=0.02, rtol=0)


@pytest.mark.parametrize("sigma", [5, 50])
def test_the_classic_kernel_finds_its_best_width(sigma):
    clean = grey(120, 130)
    noisy = add_noise(clean, sigma)
    best = max(psnr(td.ClassicKernel(h=h)(noisy, sigma), clean) for h in np.geomspace(0.3, 4, 12))
    assert psnr(td.ClassicKernel()(noisy, sigma), clean) > best - 0.15


def test_the_colour_transform_is_a_rotation():
    matrix = ops.rgb_to_opponent(torch.eye(3)[:, :, None])[:, :, 0]
    assert_close(matrix @ matrix.T, torch.eye(3))
    assert_close(ops.opponent_to_rgb(ops.rgb_to_opponent(picture())), picture())


def test_limit_spikes_keeps_lines_and_cuts_lone_pixels():
    image = torch.zeros(1, 1, 7, 7)
    image[..., 1] = 100
    expected = image.clone()
    image[..., 4, 4], image[..., 0, 6] = 100, -100
    expected[..., 4, 4], expected[..., 0, 6] = 3, -3
    assert torch.equal(ops.limit_spikes(image, 3), expected)


@pytest.mark.parametrize(
    ("scale", "allowed"), [(1 / 255, 0.01), (257, 0.01), (1e-6, 0.7), (16, 0.7), (1 / 25, 0.7)]
)
def test_the_steering_stages_work_at_any_scale(scale, allowed, device):
    def steered(image):
        matrices = ops.steering_matrices(ops.pilot_gradients(image))
        return ops.steering_regression(image, matrices, 4.0, 13)[0, :, 0]

    noisy = add_noise(grey())[None].to(device)
    assert psnr(steered(scale * noisy) / scale, grey()) > psnr(steered(noisy), grey()) - allowed
