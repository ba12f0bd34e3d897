"""Inpainting, upscaling, derivatives and scattered samples."""

import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from pictures import add_noise, colour, grey, psnr, rms
from PIL import Image
from skimage.restoration import inpaint_biharmonic

import torchdenoise as td
from torchdenoise import ops
from torchdenoise._cli._benchmark import OpCount
from torchdenoise._core import _memory


def missing(shape, share=0.5):
    return torch.from_numpy(np.random.default_rng(0).random(shape) < share)


def quadratic(x, y):
    return 3 + 0.5 * x - 0.25 * y + 0.03 * x * x - 0.02 * x * y + 0.01 * y * y


def grid(height, width):
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    return x.double(), y.double()


@pytest.mark.parametrize("picture", [grey, colour])
def test_sparse_samples_beat_biharmonic_inpainting(picture, device):
    clean, mask = picture(120, 131), missing((120, 131), 0.85)
    peer = torch.from_numpy(inpaint_biharmonic(clean.numpy(), mask.numpy(), channel_axis=0))
    for sigma in (0, None):
        result = td.inpaint(clean.masked_fill(mask, torch.nan).to(device), mask, sigma)
        assert psnr(result, clean) > psnr(peer, clean) + 0.2


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.half, torch.float64], ids=str)
@pytest.mark.parametrize("shape", [(61, 75), (3, 61, 75), (2, 1, 61, 75), (75,)], ids=str)
def test_known_pixels_stay_exactly_and_masked_ones_do_not_count(dtype, shape):
    values, mask = torch.stack((colour(), colour().flip(2))), missing(shape, 0.3)
    result = td.inpaint(values.to(dtype), mask, 0)
    assert result.dtype == dtype
    assert torch.equal(result.float() * ~mask, values * ~mask)
    assert torch.equal(
        td.inpaint(values.masked_fill(mask, 0).to(dtype), mask, 0).double(), result.double()
    )
    assert psnr(result, values) > 23


@pytest.mark.parametrize(("share", "gain"), [(0.02, 4.5), (0.5, 3), (0.85, 0.7)])
@pytest.mark.parametrize("sigma", [20, None])
def test_it_denoises_as_it_fills(share, gain, sigma, device):
    clean, mask = grey(150, 161), missing((150, 161), share)
    noisy = add_noise(clean, 20).to(device)
    assert (
        psnr(td.inpaint(noisy, mask, sigma), clean)
        > psnr(td.inpaint(noisy, mask, 0, method="steering"), clean) + gain
    )


def test_a_wide_hole_is_filled_smoothly_and_hides_no_noise(device):
    clean, mask = grey(200, 220), torch.zeros(200, 220, dtype=torch.bool)
    mask[30:170, 30:190] = True
    result = td.inpaint(clean.to(device), mask, 0).cpu()
    assert clean[:, ~mask].min() <= result.min() < result.max() <= clean[:, ~mask].max()
    assert result[:, 50:150, 50:170].diff().abs().max() < 4
    assert rms((td.inpaint(add_noise(clean, 20), mask) - clean)[:, ~mask]) < 10


def test_one_known_pixel_fills_the_image():
    mask = torch.ones(40, 50, dtype=torch.bool)
    mask[3, 4] = False
    assert (
        td.inpaint(torch.full((40, 50), 7.0).masked_fill(mask, torch.inf), mask) - 7
    ).abs().max() < 1e-4


def test_arrays_and_pil_images_come_back_as_they_came():
    array, mask = colour().byte().permute(1, 2, 0).numpy(), missing((61, 75)).numpy()
    expected = td.inpaint(colour().byte(), mask, 0).permute(1, 2, 0).numpy()
    for each in (mask, mask[..., None], np.dstack([mask] * 3), Image.fromarray(mask)):
        assert np.array_equal(td.inpaint(array, each, 0), expected)
    assert np.array_equal(td.inpaint(Image.fromarray(array), mask, 0), expected)
    assert td.upscale(array, 2).shape == (122, 150, 3)
    assert td.upscale(Image.fromarray(array).convert("RGBA"), 2).size == (150, 122)


BOTH = pytest.mark.parametrize(
    "call",
    [
        lambda x, sigma: td.inpaint(
            x, torch.eye(*x.shape[-2:], device="cpu").roll(1, 1).triu(1), sigma
        ),
        lambda x, sigma: td.upscale(x, 1.5, sigma),
    ],
    ids=["inpaint", "upscale"],
)


@BOTH
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 17), (2, 9, 7), (2, 2, 3, 11, 6), (0, 3, 8, 8)], ids=str
)
def test_any_shape_and_a_constant_stays_constant(call, shape, device):
    for sigma in (0, 1, None):
        result = call(torch.full(shape, 5.0, device=device), sigma)
        assert result.shape[:-2] == shape[:-2]
        assert ((result - 5).abs() < 1e-4).all()


@BOTH
def test_assumes_no_range_and_keeps_images_apart(call):
    batch = add_noise(torch.stack((grey(), colour()[:1])), 10)
    result = call(batch.requires_grad_(), 10)
    assert not result.requires_grad
    assert rms((call(batch / 255 + 3, 10 / 255) - 3) * 255 - result) < 0.3
    assert rms(call(batch[1], 10) - result[1]) < 0.3


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("sigma", [10, None])
def test_keeps_the_gpu_rules(call, sigma):
    batch = add_noise(grey(36, 36).expand(8, 1, -1, -1), 10)
    call(batch, sigma)  # The host builds each constant table once, in float64.
    with OpCount() as one:
        call(batch[:1], sigma)
    with OpCount() as eight, torch.device("meta"):
        call(batch, sigma)
    assert eight.total <= 2 * one.total
    assert torch.float64 not in eight.dtypes


@pytest.mark.slow
@pytest.mark.parametrize("method", ["steering", "auto"])
@pytest.mark.parametrize("task", ["inpaint", "upscale"])
def test_tiles_change_next_to_nothing(task, method, monkeypatch):
    clean = grey(252, 300)

    def call():
        if task == "inpaint":
            return td.inpaint(clean, torch.eye(252, 300).roll(1, 1).triu(1), 0, method=method)
        return td.upscale(
            F.interpolate(clean[None], (168, 200), mode="bicubic", antialias=True)[0],
            1.5,
            0,
            method=method,
        )

    whole = call()
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    tiled = call()
    # The loop's denoiser has a grid, which a tile shifts. That changes its errors, and not their size.
    assert psnr(tiled, clean) > psnr(whole, clean) - (0.3 if task == "inpaint" else 0.05)
    assert method == "auto" or (tiled - whole).abs().max() < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: td.inpaint(grey(), torch.ones(61, 75)), "every pixel"),
        (lambda: td.inpaint(grey(), torch.zeros(60, 75)), "does not broadcast"),
        (lambda: td.inpaint(grey() * torch.nan, missing((61, 75))), "outside the mask"),
        (lambda: td.inpaint(grey(), missing((61, 75)), -1), "sigma is -1"),
        (lambda: td.upscale(grey(), 0.5), "factor is 0.5"),
        (lambda: td.upscale(grey() * torch.nan, 2), "inpaint"),
        (
            lambda: ops.scattered_regression(torch.zeros(1, 5, 2), torch.zeros(1, 4, 1), (8, 8)),
            "B, N, 2",
        ),
        (lambda: ops.derivatives(grey()), "B, C, H, W"),
    ],
)
def test_refuses_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("factor", [1, 1.5, 2, 2.7, 4, 5.5])
@pytest.mark.parametrize("method", ["steering", "auto"])
def test_upscaling_has_no_half_pixel_shift(factor, method, device):
    x, y = grid(31, 37)
    ramp = (4 * x - 3 * y).float()[None, None]
    expected = F.interpolate(ramp, scale_factor=factor, mode="bilinear", align_corners=False)
    result, margin = (
        td.upscale(ramp.to(device), factor, 0, method=method).cpu(),
        math.ceil(5 * factor),
    )
    assert result.shape == expected.shape
    error = (result - expected)[..., margin:-margin, margin:-margin]
    assert error.mean().abs() < 0.02
    # The loop leaves a ripple, of under a seventh of the ramp's step from pixel to pixel.
    assert error.abs().max() < (0.02 if method == "steering" else 0.7)


@pytest.mark.parametrize(("sigma", "gain"), [(0, 0.1), (15, 1.5)])
def test_upscaling_beats_bicubic(sigma, gain, device):
    clean = grey(160, 180)
    small = add_noise(F.avg_pool2d(clean, 2), sigma)
    bicubic = F.interpolate(small[None], scale_factor=2, mode="bicubic")[0]
    assert psnr(td.upscale(small.to(device), 2, sigma), clean) > psnr(bicubic, clean) + gain


def test_a_fit_is_evaluated_exactly_between_pixels():
    image = quadratic(*grid(20, 22))[None, None]
    rows, columns = torch.tensor([5.25, 9.9]).double(), torch.tensor([4.0, 7.5, 12.125]).double()
    found = ops.evaluate_fit(ops.classic_regression(image, 1.0, 5), rows, columns)
    torch.testing.assert_close(found[0, 0], quadratic(columns, rows[:, None]))


@pytest.mark.parametrize("steered", [False, True])
def test_derivatives_of_a_quadratic_are_exact_to_the_border(steered, device):
    x, y = grid(17, 21)
    image = quadratic(x, y).float()[None, None].to(device)
    matrices = ops.steering_matrices(ops.pilot_gradients(image)) if steered else None
    gradient, hessian = (each[0, 0].cpu() for each in ops.derivatives(image, matrices=matrices))
    expected = torch.stack((0.5 + 0.06 * x - 0.02 * y, -0.25 - 0.02 * x + 0.02 * y))
    assert (gradient - expected).abs().max() < 1e-3
    assert (
        hessian - torch.tensor([[0.06, -0.02], [-0.02, 0.02]])[..., None, None]
    ).abs().max() < 1e-3


@pytest.mark.parametrize("angle", [-1.1, 0.0, 0.4])
def test_orientation_lies_across_stripes(angle, device):
    x, y = grid(40, 44)
    stripes = torch.sin(0.5 * (x * math.cos(angle) + y * math.sin(angle))).float()
    batch = torch.stack((stripes * 1e-4, add_noise(0 * stripes), 0 * stripes))[:, None].to(device)
    found, coherence = (each[:, 9:-9, 9:-9] for each in ops.orientation(batch))
    assert (found[0] - angle).abs().max() < 0.02
    assert coherence[0].min() > 0.97
    assert coherence[1].mean() < 0.25
    assert coherence[2].max() == 0


def test_scattered_samples_of_a_quadratic_give_it_back(device):
    points = torch.from_numpy(np.random.default_rng(0).uniform(-2, 24, (2, 900, 2))).float()
    values = quadratic(*points.unbind(2))[..., None] * torch.tensor([1.0, -2.0])
    found = ops.scattered_regression(points.to(device), values.to(device), (19, 22)).cpu()
    assert (
        found - quadratic(*grid(19, 22)) * torch.tensor([1, -2])[:, None, None]
    ).abs().max() < 2e-3


def test_scattered_regression_matches_its_twin_and_spans_gaps():
    generator = np.random.default_rng(0)
    points, values = generator.uniform(0, 10, (200, 2)), generator.random(200)
    found = ops.scattered_regression(
        *(torch.tensor(x) for x in (points[None], values[None, :, None])), (40, 40), 1.2, 1
    )
    offsets = points - (4, 6)
    roots = np.exp(-(offsets**2).sum(1) / (4 * 1.2**2))
    twin = np.linalg.lstsq(np.c_[np.ones(200), offsets] * roots[:, None], values * roots)[0][0]
    assert found[0, 0, 6, 4].item() == pytest.approx(twin, abs=1e-4)
    assert -0.5 < found.min() < found.max() < 1.5


@pytest.mark.parametrize(
    ("factor", "resample"),
    [(2, Image.Resampling.BOX), *((x, Image.Resampling.LANCZOS) for x in (1.5, 2, 3))],
)
def test_the_loop_enlarges_better_than_the_regression(factor, resample):
    clean, side = grey(144, 144), round(144 / factor)
    small = torch.from_numpy(
        np.array(Image.fromarray(clean[0].numpy()).resize((side, side), resample))
    )
    loop, regression = (
        psnr(td.upscale(small, factor, 0, method=x), clean) for x in ("auto", "steering")
    )
    assert loop > regression


def test_the_loop_fills_better_than_the_regression():
    clean, mask = grey(150, 161), missing((150, 161), 0.85)
    loop, regression = (
        psnr(td.inpaint(clean, mask, 0, method=x), clean) for x in ("auto", "steering")
    )
    assert loop > regression + 0.2


def test_the_ringing_of_a_lossy_mask_is_not_paint(tmp_path):
    image, painted = grey(64, 64), np.zeros((64, 64), bool)
    painted[10:50, 29:32] = True
    Image.fromarray(255 * np.uint8(painted)).save(tmp_path / "mask.webp", quality=50)
    filled = td.inpaint(image, td.io.read(tmp_path / "mask.webp"), 0, quality="realtime")
    assert np.array_equal((filled != image)[0], painted)
