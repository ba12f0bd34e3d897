import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pictures import add_noise, colour, grey, normal, psnr
from torch.testing import assert_close

import torchdenoise as td
from torchdenoise import ops
from torchdenoise._cli._benchmark import OpCount
from torchdenoise.denoisers import _klld
from torchdenoise.ops._cluster_dictionaries import conjugate_gradient_fit, least_squares_fit
from torchdenoise.ops._linalg import leading_eigenvectors


@given(st.integers(5, 20), st.integers(5, 20), st.integers(1, 5), st.integers(1, 5))
def test_patches_average_back_to_their_image(height, width, size, stride):
    image = normal((2, 3, height, width))
    positions = ops.patch_grid(image, size, min(stride, size))
    patches = ops.extract_patches(image, positions, size)
    row, column = divmod(int(positions[-1]), width)
    assert torch.equal(patches[:, :, -1], image[:, :, row:, column:].flatten(2))
    average = ops.PatchAverage(image, size)
    average.add(patches, positions, normal(patches.shape).exp())
    average.add(patches, positions, normal((*patches.shape[:3], 1)).exp())
    assert_close(average.result(), image)


def test_kmeans_matches_lloyd_s_iteration(device):
    features = normal((2, 90, 4)) + 100
    centres, labels = ops.kmeans(
        features.float().to(device), 5, 4, features[:, :5].float().to(device)
    )
    for image, points in enumerate(features):
        slow = points[:5]
        for _ in range(4):
            nearest = torch.stack([(slow - point).norm(dim=1).argmin() for point in points])
            slow = torch.stack([points[nearest == cluster].mean(0) for cluster in range(5)])
        assert_close(centres[image].cpu().double(), slow, atol=1e-3, rtol=0)
        assert torch.equal(labels[image].cpu(), torch.cdist(points, slow).argmin(1))


def test_cluster_pca_matches_the_svd(device):
    image = add_noise(grey(30, 33))[None] / 25
    positions = ops.patch_grid(image, 3)
    labels = positions[None] % 3  # the fourth cluster is empty
    found = ops.cluster_pca(image.to(device), positions.to(device), labels.to(device), 4, 3)
    assert all(each.isfinite().all() for each in found)
    for cluster in range(3):
        members = ops.extract_patches(image, positions, 3)[0, 0, labels[0] == cluster].double()
        _, singular, atoms = torch.linalg.svd(members - members.mean(0), full_matrices=False)
        mean, basis, variances = (each[0, 0, cluster].cpu().double() for each in found[:3])
        assert_close(mean, members.mean(0), atol=1e-4, rtol=0)
        assert_close(variances, singular**2 / len(members), atol=1e-3, rtol=1e-3)
        assert (basis[:3] * atoms[:3]).sum(1).abs().min() > 0.999


def test_dictionary_sizes_follow_equation_10():
    variances = (2 * normal((20, 25))).exp().sort(descending=True).values
    slow = [max([1] + [m for m in range(25) if row[m:].sum() >= 2.5 * 25]) for row in variances]
    assert ops.dictionary_sizes(variances, 2.5).tolist() == slow


def test_weighted_fit_solves_equation_13(device):
    patches, atoms = normal((7, 25)), normal((4, 25), 1)
    weights, ridge = normal((7, 25), 2).exp(), normal((7, 4), 3).exp()
    fast = ops.weighted_fit(*(each.float().to(device) for each in (patches, weights, atoms, ridge)))
    for index in range(7):
        weighted = (atoms * weights[index]).numpy()
        system = weighted @ atoms.numpy().T + np.diag(ridge[index].numpy())
        slow = np.linalg.solve(system, weighted @ patches[index].numpy()) @ atoms.numpy()
        np.testing.assert_allclose(fast[index].cpu().numpy(), slow, atol=1e-4)


def test_clusters_follow_direction_not_brightness():
    stripes = 80 * torch.sin(torch.arange(48.0) * 0.8).expand(48, 48)
    image = torch.cat((stripes, stripes + 90, stripes.T), 1)
    analysis = td.KLLD(clusters=2).analyse(add_noise(image, 10), 10)
    dark, bright, turned = (
        part[8:-8, 8:-8].float().mean() for part in analysis.labels[0].split(48, 1)
    )
    assert abs(dark - bright) < 0.15
    assert abs(dark - turned) > 0.85
    kernel = analysis.kernels(torch.tensor([24]), torch.tensor([24]))[0, 0]
    assert kernel.sum() == pytest.approx(1)
    assert kernel[:, 4].sum() > 2 * kernel[4].sum()  # it lies along the stripes


def test_the_analysis_has_orthonormal_dictionaries():
    analysis = td.KLLD(clusters=4, patch_size=5).analyse(add_noise(colour()), 25)
    atoms = analysis.dictionaries.atoms
    assert analysis.labels.shape == (1, 61, 75)
    assert_close(atoms @ atoms.mT, torch.eye(25).expand(1, 3, 4, 25, 25), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"aggregate": "center"},
        {"aggregate": "center", "r": 2.5},
        {"patch_size": 3},
        {"clusters": 1},
    ],
    ids=str,
)
def test_other_options_denoise(options, device):
    assert psnr(td.KLLD(**options)(add_noise(grey()).to(device), 25), grey()) > 24


@pytest.mark.parametrize("scale", [30, 30_000])
def test_orthogonal_iteration_finds_the_eigenvectors(scale, device):
    turn = torch.linalg.qr(normal((3, 12, 12)))[0]
    values = 1 + scale * 0.4 ** torch.arange(12.0).double()
    matrices = (turn * values @ turn.mT).float().to(device)
    found, rows = leading_eigenvectors(matrices, 4, torch.eye(12).to(device), 60)
    assert_close(found.cpu().double(), values[:4].expand(3, -1), atol=0, rtol=1e-3)
    assert (rows.cpu() * turn.mT[:, :4]).sum(2).abs().min() > 0.999


def test_conjugate_gradients_reach_the_exact_fit(device):
    patches, atoms = normal((7, 25)), torch.linalg.qr(normal((25, 9), 1))[0].T
    patches[0] = 0
    problem = (patches, normal((7, 25), 2).exp(), atoms, normal((7, 9), 3).exp())
    found = conjugate_gradient_fit(
        *(each.float().to(device) for each in (*problem, normal((7, 9), 4))), tolerance=0
    )
    assert_close(found.cpu().double(), ops.weighted_fit(*problem), atol=1e-4, rtol=0)


@pytest.mark.parametrize("sigma", [0.05, 1, 25])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_iterative_solvers_are_as_good_as_the_exact_ones(sigma, monkeypatch):
    clean = torch.nn.functional.avg_pool2d(grey(130, 130), 3, 1)
    with OpCount() as count:
        result = td.KLLD()(add_noise(clean, sigma), sigma)
    assert not [op for op in count.ops if "eigh" in op.name() or "solve_ex" in op.name()]
    monkeypatch.setattr(_klld, "iterated_cluster_pca", lambda *given: ops.cluster_pca(*given[:5]))
    monkeypatch.setattr(_klld, "conjugate_gradient_fit", lambda *x: least_squares_fit(*x[:4]))
    assert psnr(result, clean) > psnr(td.KLLD()(add_noise(clean, sigma), sigma), clean) - 0.03
