"""Tripods, bursts and changing scenes, with the noise measured."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pictures import add_noise, as_tensor, grey, normal, psnr, rms
from scipy import ndimage

import torchdenoise as td
from torchdenoise import ops
from torchdenoise.denoisers._video import denoise_lifted
from torchdenoise.noise import Findings
from torchdenoise.noise.estimation._stacks import measure_cubes
from torchdenoise.ops._motion import refine_flow, rough_flow, shear_frames, warp_frames

QUALITIES = ("realtime", "fast", "balanced", "best")
qualities, seeds = st.sampled_from(QUALITIES), st.integers(0, 99)


def texture(side, blur, contrast, seed=1):
    field = ndimage.gaussian_filter(normal((side, side), seed).numpy(), blur)
    return torch.from_numpy(contrast * field / field.std()).float()[None]


def filmed(picture, places, side):
    """Frames at `(down, across, degrees)` from the picture's middle."""
    plane, frames = picture[0].numpy(), []
    for down, across, degrees in places:
        cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        turn = np.array([[cosine, -sine], [sine, cosine]])
        offset = (np.array(plane.shape) - turn @ (side, side)) // 2 + (down, across)
        frames.append(as_tensor(ndimage.affine_transform(plane, turn, offset, (side, side))))
    return torch.stack(frames)


def gain_over_pages(clean, noisy, quality):
    together, alone = (td.denoise(noisy, quality=quality, **x) for x in ({"time_axis": 0}, {}))
    return 20 * np.log10(rms(alone - clean) / rms(together - clean))


@pytest.mark.slow
@given(
    quality=qualities,
    speed=st.sampled_from((0, 0.3, 1, 2.5, 7, 20)),
    grain=st.sampled_from((0, 5, 15)),
    sigma=st.sampled_from((4, 12, 30)),
    length=st.integers(2, 7),
    seed=seeds,
)
def test_together_is_never_worse_than_page_by_page(quality, speed, grain, sigma, length, seed):
    picture = grey(220, 220) + texture(220, 1, grain, seed)
    steps = np.arange(length) - length / 2
    clean = filmed(picture, [(0.4 * speed * t, speed * t, 0.1 * speed * t) for t in steps], 64)
    assert gain_over_pages(clean, add_noise(clean, sigma, seed), quality) > -0.1


@pytest.mark.slow
@given(
    quality=qualities,
    blur=st.sampled_from((0.3, 0.6, 2)),
    contrast=st.sampled_from((3, 12, 40)),
    sigma=st.sampled_from((4, 20)),
    length=st.integers(2, 20),
    seed=seeds,
)
def test_a_still_scene_is_never_worse_than_its_mean(quality, blur, contrast, sigma, length, seed):
    clean = (128 + texture(64, blur, contrast, seed)).expand(length, -1, -1, -1)
    noisy = add_noise(clean, sigma, seed + 100)
    result = td.denoise(noisy, quality=quality, time_axis=0)
    assert rms(result - clean) <= 1.01 * rms(noisy.mean(0) - clean)


@pytest.mark.slow
def test_a_shaken_burst_gains_and_is_not_moved():
    places = np.random.default_rng(0).uniform(-1, 1, (8, 3)) * (30, 30, 0.5)
    clean = filmed(grey(340, 340), places, 256)
    noisy = add_noise(clean, 20)
    quick, default = (gain_over_pages(clean, noisy, each) for each in ("realtime", "balanced"))
    assert default > quick > 2


@pytest.mark.parametrize("start", [(0, 0), (-20, 25)])
def test_the_flow_follows_a_turn_to_a_tenth_of_a_pixel(start):
    places = [(0, 0, 0), (start[0] + 2.4, start[1] - 3.3, 1.5)]
    first, second = filmed(texture(220, 2, 3), places, 128)[:, None]
    flow = rough_flow(first, second, -torch.tensor([start]))
    moved, inside = warp_frames(second, refine_flow(first, second, flow))
    errors = (moved - first)[inside > 0].abs()
    assert errors.median() < 0.1 * first.diff().abs().median()
    assert 0.6 < inside.mean() < 0.97


def test_the_levels_of_a_textured_cube_are_measured_outside_its_spectra():
    bands, levels = torch.linspace(0, 1, 40).view(-1, 1, 1, 1), torch.linspace(4, 6, 40)
    clean = 100 + texture(80, 0.7, 4) * (1 + bands) + texture(80, 2, 9, seed=2) * bands**2
    noisy = add_noise(clean, levels.view(-1, 1, 1, 1))
    measured, known = (td.denoise(noisy, x, quality="fast", band_axis=0) for x in (None, levels))
    assert psnr(measured, clean) > psnr(known, clean) - 0.15


@pytest.mark.parametrize(
    "levels", [[3] * 6 + [20] * 6, [4, 30] * 6, list(range(4, 28, 2))], ids=str
)
def test_the_noise_is_followed_from_frame_to_frame(levels):
    clean = grey(80, 80).expand(12, -1, -1, -1)
    noisy = add_noise(clean, torch.tensor(levels).view(-1, 1, 1, 1))
    together, alone = (td.denoise(noisy, quality="fast", **x) for x in ({"time_axis": 0}, {}))
    assert (
        min(psnr(x, z) - psnr(y, z) for x, y, z in zip(together, alone, clean, strict=True)) > -0.5
    )
    assert psnr(together, clean) > psnr(alone, clean)


def test_noise_that_neighbouring_bands_share_is_not_taken_for_less():
    noise = normal((25, 1, 80, 80)).float()
    cube = 100 + texture(80, 3, 20) + 5 * (noise[1:] + noise[:-1]) / 2**0.5
    model = measure_cubes(cube[None], Findings(), cube.device)
    assert (model.sigma / 5 - 1).abs().max() < 0.1


def test_a_blank_border_does_not_lower_a_cube_s_levels():
    cube = add_noise((100 + texture(80, 3, 20)).expand(24, -1, -1, -1), 5)
    cube[..., :14] = 0
    model = measure_cubes(cube[None], Findings(), cube.device)
    assert model.sigma.mean() == pytest.approx(5, rel=0.03)


def test_hot_pixels_go_although_every_frame_shows_them():
    clean = (100 + texture(96, 0.5, 8)).expand(6, -1, -1, -1)
    hot = 150 * (normal((96, 96), 5) > 2.6)
    result = td.denoise(add_noise(clean, 4) + hot, quality="realtime", time_axis=0)
    assert (result - clean)[..., hot > 0].mean() < 15


@pytest.mark.parametrize("quality", ["realtime", "balanced"])
@pytest.mark.parametrize(
    ("axis", "where", "height"),
    [
        ("time_axis", (6, 0, 30, 30), 10),
        ("depth_axis", (6, 0, slice(28, 33), slice(28, 33)), 3),
        ("band_axis", (slice(5, 8), 0, 30, 30), 8),
    ],
    ids=["spike", "lesion", "line"],
)
def test_what_is_rare_stays(axis, where, height, quality):
    common = (100 + texture(64, 3, 30)) * torch.linspace(1, 1 + (axis == "band_axis"), 16).view(
        -1, 1, 1, 1
    )
    rare = torch.zeros_like(common)
    rare[where] = 5 * height
    noisy = add_noise(common + rare, 5)
    together, alone = (
        (td.denoise(noisy, quality=quality, **x) - common)[where].mean() for x in ({axis: 0}, {})
    )
    assert together > 0.8 * alone


@pytest.mark.parametrize("size", [(40, 51), (46, 64)])
def test_moving_a_frame_keeps_its_noise_and_can_be_undone(size):
    noise, motion = normal((1, 2, *size)).float(), torch.tensor([[1.3, -0.8, 0.5, 0.8]])
    moved = shear_frames(noise, motion)
    assert rms(moved) == pytest.approx(rms(noise), rel=1e-4)
    assert rms(shear_frames(moved, motion, back=True) - noise) < 1e-5


def test_lifting_gives_a_denoiser_unit_noise():
    clean = filmed(grey(120, 120), [(0.4 * t, 0.7 * t, 0) for t in range(7)], 64) / 20
    stack, seen = add_noise(clean, 1).transpose(0, 1)[None], []
    denoise_lifted(lambda bands: seen.append(bands) or bands, stack, torch.zeros(7, 2).long())
    levels = td.estimate_sigma(seen[0][0].transpose(0, 1))
    assert (levels[:-1] - 1).abs().max() < 0.12
    assert seen[0][0, 0, -1].std() > 2 * clean.std()


def test_one_place_of_a_still_scene_is_found_in_every_frame():
    stack = (20 * normal((1, 1, 1, 28, 28)) + normal((1, 1, 5, 28, 28), 1)).float()
    groups = ops.match_patches(stack, 8, 16, 6, 10, frames=(1, 1, 4))[0] % (28 * 28)
    assert (groups == groups.mode(1).values[:, None]).sum(1).min() == 5
