"""Denoisers are gradient-free and say so. `Shrinkage` passes true gradients on request."""

import warnings

import pytest
import torch
from methods import every_denoiser
from pictures import add_noise, colour, grey, normal
from torch import nn

import torchdenoise as td

SPECTRUM = [2.2, 1.9, 1.5, 1.1, 0.8, 0.5, 0.3]
NOISES = {
    "white": 20.0,
    "a map": 15 + grey(40, 44)[None] / 20,
    "photons": td.NoiseModel.poisson_gaussian(2, 3),
    "correlated": td.NoiseModel(15, spectrum=SPECTRUM, direction=[0.2] * 7, position=[[1, 1.3]]),
    "tone curve": td.NoiseModel(
        [9, 20], [0, 255], SPECTRUM, clipping=(0, 255), tone_curve=(0.6, 0)
    ),
    "stripes": td.NoiseModel(15, row_stripes=True, column_stripes=True),
    "impulses": td.NoiseModel(15, impulses=True, blanks=True),
    "tails": td.NoiseModel(15, tails=[1, 1]),
    "magnitude": td.NoiseModel.rician(15),
    "mosaic": td.NoiseModel(15, mosaic=True),
}


@pytest.fixture(autouse=True)
def in_full_precision():
    with td.allow_bfloat16(False):
        yield


def noisy_batch(channels=3):
    return add_noise(colour(40, 44)[:channels].expand(2, -1, -1, -1), 15)


@every_denoiser
def test_an_input_that_requires_gradients_gets_one_warning(make):
    with pytest.warns(td.DenoiseWarning, match="differentiable=True") as caught:
        result = make()(noisy_batch(1)[:1].requires_grad_(), 20)
    assert [each.filename for each in caught] == [__file__]
    assert not result.requires_grad


CALLS = {
    "denoise": lambda x: td.denoise(x, quality="realtime"),
    "deblur": lambda x: td.deblur(x, torch.ones(3, 3), 9),
    "upscale": lambda x: td.upscale(x, 2, quality="realtime"),
    "inpaint": lambda x: td.inpaint(x, x > 200, quality="realtime"),
    "a level": lambda x: td.Shrinkage()(x.detach(), x.std() / 4),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_call_warns_but_not_where_gradients_are_off(call):
    image = noisy_batch(1).requires_grad_()
    for enabled in (True, False):
        with warnings.catch_warnings(record=True) as caught, torch.set_grad_enabled(enabled):
            warnings.simplefilter("always")
            call(image)
        assert sum("gradients" in str(each.message) for each in caught) == enabled


def test_a_function_transform_is_warned_or_gets_the_gradient():
    with pytest.warns(td.DenoiseWarning, match="gradients"):
        torch.func.grad(lambda x: td.Shrinkage(20)(x).sum())(noisy_batch())
    module, image = td.Shrinkage(20, differentiable=True), noisy_batch().requires_grad_()
    module(image).square().sum().backward()
    gradient = torch.func.grad(lambda x: module(x).square().sum())(noisy_batch())
    torch.testing.assert_close(gradient, image.grad, rtol=1e-3, atol=0.1)


@pytest.mark.filterwarnings("ignore:.*noise model")
@pytest.mark.parametrize("name", [*NOISES, "measured"])
def test_the_result_is_the_same_and_its_gradient_is_true(name):
    image = noisy_batch(1 if name in ("mosaic", "magnitude") else 3).double().abs()
    sigma = NOISES[name] if name in NOISES else td.estimate_noise(image)
    module = td.Shrinkage(NOISES.get(name), differentiable=True)
    step, probe = 2e-3 * normal(image.shape, 1), normal(image.shape, 1) + normal(image.shape, 2)
    result = module(image.requires_grad_())
    (result * probe).sum().backward()
    with torch.no_grad():
        plain = td.Shrinkage(sigma)
        assert (result - plain(image)).abs().max() < 0.02
        change = ((plain(image + step) - plain(image - step)) * probe).sum() / 2
    assert float((image.grad * step).sum()) == pytest.approx(float(change), rel=0.02)


@pytest.mark.parametrize("shape", [(), (2,), (2, 1, 1, 1), (2, 1, 40, 44)])
def test_the_gradient_to_sigma_is_true(shape):
    module, image = td.Shrinkage(differentiable=True), noisy_batch().double()
    sigma = torch.full(shape, 14.0, dtype=torch.float64, requires_grad=True)
    module(image, sigma).square().mean().backward()
    higher, lower = (td.Shrinkage(14 + step)(image).square().mean() for step in (1e-3, -1e-3))
    assert float(sigma.grad.sum()) == pytest.approx(float(higher - lower) / 2e-3, rel=0.02)


@pytest.mark.parametrize("name", [*NOISES, "none", "measured"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_gradients_are_finite_on_flat_images(name, dtype):
    sigma = 0.0 if name == "none" else NOISES.get(name)
    image = torch.stack((torch.zeros(3, 40, 44), torch.full((3, 40, 44), 255), colour(40, 44)))
    image = image[:, :1] if name in ("mosaic", "magnitude") else image
    image = image.to(dtype).requires_grad_()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        td.Shrinkage(sigma, differentiable=True, grain=0.2, chroma=1.5)(image).sum().backward()
    assert image.grad.isfinite().all()
    assert image.grad[2].any()


def test_a_layer_before_it_and_its_level_train(device):
    denoiser = td.Shrinkage(nn.Parameter(torch.tensor(5.0)), differentiable=True)
    model = nn.Sequential(nn.Conv2d(3, 3, 1), denoiser).to(device)
    model(noisy_batch().to(device)).square().mean().backward()
    assert [bool(each.grad.any()) for each in model.parameters()] == [True] * 3
    assert "1.sigma" in model.state_dict()


def test_the_function_takes_the_option_and_refuses_an_array():
    image, options = noisy_batch().requires_grad_(), {"method": "shrinkage", "differentiable": True}
    assert td.denoise(image.movedim(1, -1), 20, channel_axis=-1, **options).requires_grad
    with pytest.raises(TypeError, match="cannot carry gradients"):
        td.denoise(grey().numpy()[0], torch.tensor(9.0, requires_grad=True), **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"chroma": 0.0}, {"chroma": 2.0, "grain": 0.3}], ids=str)
def test_the_gradient_to_a_level_of_zero_is_finite(options):
    sigma = torch.tensor([0.0, 15.0], requires_grad=True)
    td.Shrinkage(differentiable=True, **options)(noisy_batch(), sigma).square().sum().backward()
    assert sigma.grad.isfinite().all()
    assert sigma.grad[1] != 0
