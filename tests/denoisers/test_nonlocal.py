"""The stages of the non-local method, each against a float64 twin."""

import itertools

import numpy as np
import pytest
import torch
from pictures import add_noise, colour, grey, normal, psnr, rms
from scipy.fft import dctn, idctn

import torchdenoise as td
from torchdenoise import ops
from torchdenoise.ops._linalg import invert


def patch_at(image, position, size):
    row, column = divmod(int(position), image.shape[-1])
    return (..., slice(row, row + size), slice(column, column + size))


def test_matching_finds_the_nearest_patches(device):
    image = normal((2, 2, 17, 19)).float() + 1000
    groups = ops.match_patches(image.to(device), 4, 6, 3, 20, exact=True).cpu()
    every = ops.patch_grid(image, 4)
    patches = ops.extract_patches(image.double(), every, 4).transpose(1, 2).flatten(2)
    references = torch.searchsorted(every, ops.patch_grid(image, 4, 3))
    nearest = torch.cdist(patches[:, references], patches).topk(6, largest=False).indices
    assert torch.equal(groups.sort().values, every[nearest].sort().values)


@pytest.mark.parametrize("image", [torch.zeros(1, 1, 45, 53), add_noise(grey(45, 53))[None]])
def test_a_group_holds_its_reference_and_no_patch_twice(image, device):
    groups = ops.match_patches(image.to(device), 5, 12, 4, 7).cpu()[0]
    assert (groups == ops.patch_grid(image, 5, 4)[:, None]).any(1).all()
    assert (groups.sort().values.diff() > 0).all()


def test_buckets_cost_little_in_distance():
    image = add_noise(grey())[None]
    own = ops.extract_patches(image, ops.patch_grid(image, 6, 4), 6)[0, 0, :, None]

    def distance(exact):
        groups = ops.match_patches(image, 6, 16, 4, 10, exact)
        return rms(ops.extract_patches(image, groups.flatten(1), 6).view(len(own), 16, -1) - own)

    assert distance(True) <= distance(False) < 1.02 * distance(True)


@pytest.mark.parametrize("size", [1, 5, 12, 32, 48])
def test_invert_matches_linalg(size, device):
    factors = normal((7, size, 2 * size))
    matrices = factors @ factors.mT + torch.eye(size)
    found = invert(matrices.float().to(device)).cpu()
    torch.testing.assert_close(found.double(), torch.linalg.inv(matrices), atol=1e-5, rtol=1e-3)


def test_sliding_dct_matches_its_twin(device):
    image = add_noise(grey(21, 26))[None] / 25
    sums, weights = np.zeros((2, 21, 26))
    for position in ops.patch_grid(image, 8, 3):
        where = patch_at(image, position, 8)
        coefficients = dctn(image[0, 0].double().numpy()[where], norm="ortho")
        kept = np.abs(coefficients) > 2.7
        kept[0, 0] = True
        sums[where] += idctn(coefficients * kept, norm="ortho") / kept.sum()
        weights[where] += 1 / kept.sum()
    assert (
        np.abs(ops.sliding_dct(image.to(device), 8, 3)[0, 0].cpu().numpy() - sums / weights).max()
        < 1e-3
    )


def test_sharpening_acts_on_the_eigenvalues():
    factors = normal((3, 6, 20))
    factors -= factors.mean(1, keepdim=True)
    gram = factors @ factors.mT
    values, vectors = torch.linalg.eigh(gram)
    gains = 1 / (1 + values / 9)
    gains = gains + 0.3 * (gains**2 - gains) - 0.5 * gains * (gains - 1) ** 2
    expected = vectors * gains[:, None] @ vectors.mT - 1 / 6
    torch.testing.assert_close(ops.group_filters(gram, 9, (0.3, -0.5)), expected, atol=1e-4, rtol=0)


def test_group_filtering_matches_its_twin(device):
    size, count, ridge, taper, trust = 4, 6, 0.7, 0.8, 0.9
    pilot = colour(15, 18)[None, :2].double() / 25
    image = pilot + normal(pilot.shape)
    groups = ops.match_patches(pilot, size, count, 3, 5)
    sums, totals = torch.zeros(2, *image.shape, dtype=torch.float64)
    bell = (-taper * ((2 * torch.arange(size) + 1) / size - 1) ** 2).exp()
    for group in groups[0]:
        places = [patch_at(image, position, size) for position in group]
        data, model = (torch.stack([x[at].flatten() for at in places]) for x in (image, pilot))
        model = model - model.mean(0)
        gram = model @ model.T
        keep = gram @ torch.linalg.inv(gram + ridge * model.shape[1] * torch.eye(count)) + 1 / count
        for at, row in zip(places, keep, strict=True):
            weight = row.square().sum() ** -trust * torch.outer(bell, bell)
            sums[at] += weight * (row @ data).view(2, size, size)
            totals[at] += weight
    on_device = [each.to(device) for each in (image.float(), groups, pilot.float())]
    found = ops.filter_groups(*on_device[:2], size, ridge, on_device[2], taper=taper, trust=trust)
    assert (found.cpu() - sums / totals).abs().max() < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(("picture", "margin"), [(grey, 0.03), (colour, 0.01)])
def test_each_quality_is_better_than_the_last(picture, margin, device):
    clean = picture(160, 160) if picture is colour else picture(120, 131)
    noisy = add_noise(clean).to(device)
    scores = [psnr(td.NonLocal(quality=q)(noisy, 25), clean) for q in ("fast", "balanced", "best")]
    assert all(low + margin < high for low, high in itertools.pairwise(scores))


def test_auto_is_the_balanced_quality():
    noisy = add_noise(grey())
    assert torch.equal(td.denoise(noisy, 25), td.NonLocal(quality="balanced")(noisy, 25))


def test_a_sky_comes_out_smooth(device):
    sky = torch.linspace(120, 180, 160)[:, None].expand(1, 160, 200)
    result = td.denoise(add_noise(sky, 35).to(device), 35).cpu()
    assert psnr(result, sky) > 40.5
    assert (result - sky)[..., 8:-8, 8:-8].diff().abs().max() < 20  # no specks
