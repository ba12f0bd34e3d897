"""The real-time denoiser, and its place in the others."""

import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pictures import add_noise, colour, grey, normal, psnr

import torchdenoise as td
from torchdenoise import ops
from torchdenoise._core._shipped import DATA_FOLDER, shipped_arrays
from torchdenoise.denoisers._network import shipped_network
from torchdenoise.ops._filters import enlarge, reduce
from torchdenoise.ops._shrinking import Stage


def test_a_stage_matches_its_twin():
    prefix, cpu = "chrominance.fine1.", torch.device("cpu")
    own = shipped_arrays("shrinkage", cpu).items()
    weights = {name.removeprefix(prefix): x.double() for name, x in own if name.startswith(prefix)}
    noisy, estimate, features = (
        3 * normal((1, 2, 19, 23)),
        normal((1, 2, 19, 23), 1),
        normal((1, 3, 4, 32), 2),
    )
    fast, _ = Stage(weights, (1, 2), torch.float64)(noisy, estimate, features)

    atoms = weights["analysis"] - weights["analysis"].mean(1, keepdim=True)
    # The weights of the patch that lies one cell before a pixel come first.
    shapes = (
        weights["synthesis"]
        .view(4, 4, 2, 2, 64)
        .flip(2, 3)
        .permute(4, 2, 0, 3, 1)
        .reshape(64, 8, 8)
    )
    places = {
        (i, j): (slice(1 + 4 * i, 9 + 4 * i), slice(2 + 4 * j, 10 + 4 * j))
        for i in range(3)
        for j in range(4)
    }

    def coefficients(image, place):
        return torch.cat([atoms @ plane[places[place]].flatten() for plane in image[0]])

    energies = {place: coefficients(estimate, place).square().log1p() for place in places}
    reduced = {
        place: weights["reduce"] @ energy + weights["reduce_bias"] + features[0][place]
        for place, energy in energies.items()
    }
    slow, kernel = estimate.clone(), weights["spread"].view(32, 3, 3, 32)
    for i, j in places:
        around = [
            (y, x)
            for y, x in itertools.product(range(3), repeat=2)
            if (i + y - 1, j + x - 1) in places
        ]
        active = (
            reduced[i, j]
            + sum(kernel[:, y, x] @ reduced[i + y - 1, j + x - 1].relu() for y, x in around)
        ).relu()
        removing = (weights["remove"] @ active + weights["remove_bias"] - energies[i, j]).sigmoid()
        restoring = (weights["restore"] @ active + weights["restore_bias"]).sigmoid()
        change = restoring * coefficients(noisy - estimate, (i, j)) - removing * coefficients(
            estimate, (i, j)
        )
        slow[0][(slice(None), *places[i, j])] += torch.einsum(
            "ck,kyx->cyx", change.view(2, 64), shapes
        )
    torch.testing.assert_close(fast, slow)


def test_a_stage_on_a_volume_matches_its_twin():
    own = shipped_arrays("volumes", torch.device("cpu")).items()
    weights = {k.removeprefix("fine0."): x.double() for k, x in own if k.startswith("fine0.")}
    noisy = 3 * normal((1, 1, 7, 9, 11))
    fast, _ = Stage(weights, (1, 0, 1), torch.float64)(noisy, None, None)

    atoms = weights["analysis"] - weights["analysis"].mean(1, keepdim=True)
    shapes = weights["synthesis"].view(*[2] * 6, 64).flip(3, 4, 5).permute(3, 0, 4, 1, 5, 2, 6)
    places = {
        (i, j, k): (
            0,
            0,
            slice(1 + 2 * i, 5 + 2 * i),
            slice(2 * j, 4 + 2 * j),
            slice(1 + 2 * k, 5 + 2 * k),
        )
        for i, j, k in itertools.product(range(2), range(3), range(4))
    }
    coefficients = {place: atoms @ noisy[span].flatten() for place, span in places.items()}
    energies = {place: each.square().log1p() for place, each in coefficients.items()}
    reduced = {
        place: weights["reduce"] @ x + weights["reduce_bias"] for place, x in energies.items()
    }
    slow, kernel = noisy.clone(), weights["spread"].view(32, 3, 3, 3, 32)
    for place, span in places.items():
        features = reduced[place].clone()
        for step in itertools.product(range(3), repeat=3):
            if (other := tuple(np.add(place, step) - 1)) in places:
                features += kernel[(slice(None), *step)] @ reduced[other].relu()
        odds = weights["remove"] @ features.relu() + weights["remove_bias"] - energies[place]
        slow[span] -= shapes.reshape(4, 4, 4, 64) @ (odds.sigmoid() * coefficients[place])
    torch.testing.assert_close(fast, slow)


def test_a_volume_changes_scale_as_in_three_dimensions():
    volume, size = normal((2, 1, 6, 8, 10)), torch.Size((5, 7, 10))
    small = reduce(volume, 2)
    torch.testing.assert_close(small, F.avg_pool3d(volume, 2) * 8**0.5)
    large = F.interpolate(small / 8**0.5, scale_factor=2, mode="trilinear")
    torch.testing.assert_close(enlarge(small, 2, size), large[:, :, :5, :7])


def test_further_pairs_of_channels_are_chrominances_too():
    image = 2 * normal((2, 5, 20, 24)).float()
    network = shipped_network("realtime", image.device, torch.float32)
    together = network(image)
    for channels in ([0, 1, 2], [0, 3, 4]):
        alone = network(image[:, channels])
        torch.testing.assert_close(together[:, channels], alone, atol=1e-4, rtol=0)


def test_realtime_is_shrinkage_and_has_no_state():
    noisy = add_noise(grey())
    assert torch.equal(td.denoise(noisy, quality="realtime"), td.denoise(noisy, method="shrinkage"))
    blurred = ops.correlate(add_noise(colour()), torch.ones(3, 3) / 9)
    assert torch.equal(td.denoise(blurred, quality="realtime"), td.Shrinkage()(blurred))
    assert not td.Shrinkage().state_dict()
    with pytest.raises(ValueError, match="pass 'fast'"):
        td.NonLocal(quality="realtime", learned=False)


@pytest.mark.parametrize("file", ["shrinkage.npz", "volumes.npz"])
def test_its_weights_are_small_plain_arrays(file):
    assert (DATA_FOLDER / file).stat().st_size < 1e6
    with np.load(DATA_FOLDER / file, allow_pickle=False) as archive:
        assert {archive[name].dtype.name for name in archive.files} == {"float16"}


@pytest.mark.parametrize("kind", [td.NonLocal, td.KLLD])
def test_learned_false_reads_nothing_learned(kind, monkeypatch):
    monkeypatch.setattr("torchdenoise._core._shipped._resident", {})
    monkeypatch.setattr("torchdenoise._core._shipped._read", None)
    assert psnr(kind(learned=False)(add_noise(grey()), 25), grey()) > 28.4


def test_the_coarse_scale_smooths_a_sky():
    sky = torch.linspace(90, 160, 200).expand(1, 200, -1)
    assert psnr(td.Shrinkage()(add_noise(sky, 35), 35), sky) > 43
