"""The contract, held over every denoiser."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from methods import FLOORS, every_denoiser
from pictures import add_noise, colour, grey, psnr, rms

import torchdenoise as td


def small(device="cpu", picture=grey):
    return add_noise(picture(27, 35)).to(device)


@pytest.mark.parametrize("name", FLOORS)
def test_reaches_its_floor(name, device):
    make, floor = FLOORS[name]
    assert psnr(make()(add_noise(grey()).to(device), 25), grey()) > floor


@every_denoiser
def test_measures_the_noise_itself(make, device):
    noisy = add_noise(grey(95, 111)).to(device)
    assert psnr(make()(noisy), grey(95, 111)) > psnr(make()(noisy, 25), grey(95, 111)) - 0.4


@every_denoiser
def test_colour_beats_channel_by_channel_without_a_cast(make, device):
    clean = colour()
    noisy = add_noise(clean).to(device)
    together = make()(noisy, 25)
    assert psnr(together, clean) > psnr(make()(noisy[:, None], 25)[:, 0], clean)
    assert (together - noisy).mean((1, 2)).abs().max() < 1


@every_denoiser
@pytest.mark.parametrize(
    "shape",
    [
        (1, 1),
        (1, 17),
        (17, 1),
        (2, 3),
        (3, 1, 1),
        (2, 9, 7),
        (5, 8, 13),
        (2, 2, 3, 11, 6),
        (0, 3, 8, 8),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:sigma is")
def test_any_shape(make, shape, device):
    image = add_noise(torch.full(shape, 100.0), 10).to(device)
    for sigma in (10, None):
        result = make()(image, sigma)
        assert (result.shape, result.device) == (image.shape, image.device)
        assert result.isfinite().all()
    if image.numel() > 100:
        assert rms(make()(image, 10) - 100) < 7


@every_denoiser
@pytest.mark.parametrize(
    "dtype",
    [torch.uint8, torch.uint16, torch.int16, torch.half, torch.bfloat16, torch.float64],
    ids=str,
)
def test_keeps_the_dtype_and_the_input(make, dtype, device):
    if dtype == torch.float64 and device == "mps":
        pytest.skip("MPS has no float64")
    values = small(device).clamp(0, 255).round()
    image = values.to(dtype)
    result = make()(image, 25)
    assert result.dtype == dtype
    assert torch.equal(image.float(), values)
    assert rms(result.float() - make()(values, 25).clamp(min=0)) < 1


@every_denoiser
def test_integers_saturate_and_floats_do_not(make):
    image = torch.zeros(24, 24)
    image[:, 12:] = 255
    noisy = add_noise(image, 5).clamp(0, 255).round()
    assert (make()(noisy.byte(), 5).float() - make()(noisy, 5).clamp(0, 255)).abs().max() <= 0.5
    assert make()(noisy * 3 - 200, 15).min() < -150


@every_denoiser
@pytest.mark.parametrize(
    ("gain", "offset"), [(1 / 255, -0.5), (4.0, 60_000), (1e-20, 0), (1e20, 0)]
)
def test_assumes_no_range(make, gain, offset, device):
    image = small(device).round()
    for sigma, scaled in ((25, 25 * gain), (None, None)):
        result = (make()(image * gain + offset, scaled) - offset) / gain
        assert rms(result - make()(image, sigma)) < 0.5


@pytest.mark.slow
@every_denoiser
def test_images_of_a_batch_are_independent(make, device):
    cleans = torch.stack((grey(), colour()[:1], 255 - grey().flip(1)))
    sigmas = torch.tensor([10.0, 40.0, 0.0])
    noisy = add_noise(cleans, sigmas.view(3, 1, 1, 1)).to(device)
    together = make()(noisy, sigmas)
    for index in (0, 1):
        alone = make()(noisy[index], sigmas[index])
        assert psnr(together[index], cleans[index]) == pytest.approx(
            psnr(alone, cleans[index]), abs=0.05
        )
    assert torch.equal(together[2], noisy[2])


@every_denoiser
def test_the_call_s_sigma_wins_and_zero_returns_a_copy(make):
    image = small()
    assert torch.equal(make(5)(image, 25), make(25)(image))
    untouched = make(25)(image, 0)
    assert torch.equal(untouched, image)
    assert untouched.data_ptr() != image.data_ptr()


@every_denoiser
def test_strength_scales_what_is_removed(make):
    image = small()
    removed = [rms(make(strength=each)(image, 25) - image) for each in (0, 0.4, 1)]
    assert 0 == removed[0] < removed[1] < removed[2]


@every_denoiser
def test_is_repeatable_and_leaves_the_random_state(make):
    model, image = make(), small()
    state = torch.get_rng_state()
    first = model(image)
    assert torch.equal(torch.get_rng_state(), state)
    model(small(picture=colour))
    assert torch.equal(model(image), first)


@every_denoiser
def test_feeds_a_network_that_trains(make, device):
    network = torch.nn.Conv2d(1, 1, 3).to(device)
    result = make(25)(small(device).requires_grad_())
    assert not result.requires_grad
    network(result).sum().backward()
    assert network.weight.grad.abs().sum() > 0


@every_denoiser
def test_survives_autocast_half_pickle_and_copy(make):
    model, image = make(torch.tensor(25.3)), small()
    expected = model(image)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(model(image), expected)
    with torch.inference_mode():
        assert torch.equal(model(image.clone()), expected)
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model).half()):
        assert torch.equal(twin(image), expected)
    assert repr(make(7)).startswith(f"{type(model).__name__}(sigma=7.0, ")


@every_denoiser
def test_a_constant_stays_constant(make, device):
    image = torch.full((3, 19, 23), 77.0, device=device)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for sigma in (None, 25):
            assert (make()(image, sigma) - 77).abs().max() < 1e-3


@every_denoiser
@pytest.mark.parametrize("sigma", [1e-2, 1e-6, 1e-44])
def test_a_vanishing_sigma_changes_next_to_nothing(make, sigma, device):
    image = grey(27, 35).to(device)
    assert (make()(image, sigma) - image).abs().max() < 0.5


@every_denoiser
def test_a_hot_pixel_spoils_nothing_else(make, device):
    # Left to itself, the classic kernel picks one width for the image, and the pixel sways it.
    model = make(h=1.2) if make is td.ClassicKernel else make()
    noisy = add_noise(grey()).to(device)
    expected = psnr(model(noisy, 25)[..., 20:], grey()[..., 20:])
    noisy[0, 5, 5] = 1e7
    result = model(noisy, 25)
    assert result.isfinite().all()
    assert psnr(result[..., 20:], grey()[..., 20:]) > expected - 0.25


@every_denoiser
def test_denoises_beside_an_edge_of_a_thousand_sigmas(make, device):
    clean = torch.zeros(1, 48, 64, device=device)
    clean[..., 40:] = 5000
    error = make()(add_noise(clean, 5), 5) - clean
    # A linear filter would blur the edge, so the best that it can do is to leave the noise.
    far, whole = (5.2, 5.2) if make is td.ClassicKernel else (2, 4)
    assert rms(error[..., :24]) < far
    assert rms(error) < whole


@every_denoiser
def test_grey_stored_as_rgb_is_denoised_as_grey(make, device):
    noisy = add_noise(grey()).to(device)
    result = make()(noisy.expand(3, -1, -1), 25)
    assert rms(result - result[:1]) < 0.05
    assert psnr(result[:1], grey()) > psnr(make()(noisy, 25), grey()) - 0.05


@every_denoiser
def test_a_subclass_comes_back_with_its_metadata(make, device):
    class Spaced(torch.Tensor):
        pass

    if torch.device(device).type == "meta" and torch.__version__ < "2.6":
        pytest.skip("an old torch cannot make a subclass on the pretend GPU")
    image = small(device).as_subclass(Spaced)
    image.spacing = [0.5, 0.5]
    result = make()(image, 25)
    assert (type(result), result.spacing) == (Spaced, [0.5, 0.5])
    assert result.spacing is not image.spacing


@every_denoiser
@pytest.mark.parametrize(
    ("image", "sigma", "error", "message"),
    [
        (torch.full((8, 8), torch.nan), 1, ValueError, "NaN.*inpaint"),
        (torch.full((8, 8), torch.inf), None, ValueError, "infinity"),
        (torch.zeros(8), 1, ValueError, r"shape \(8,\)"),
        (torch.zeros(1, 0, 8), 1, ValueError, "at least 1"),
        (torch.zeros(8, 8, dtype=torch.bool), 1, TypeError, "torch.bool"),
        (torch.zeros(8, 8, dtype=torch.cfloat), 1, TypeError, "complex"),
        (np.zeros((8, 8)), 1, TypeError, "td.denoise"),
        (torch.zeros(8, 8), -1, ValueError, "sigma is -1"),
        (torch.zeros(8, 8), float("nan"), ValueError, "sigma is nan"),
        (torch.zeros(8, 8), "25", TypeError, "sigma is '25'"),
        (torch.zeros(2, 1, 8, 8), torch.tensor([1.0, -1.0]), ValueError, "negative"),
        (torch.zeros(2, 1, 8, 8), torch.ones(3), ValueError, "2 images"),
    ],
)
def test_refuses_bad_input(make, image, sigma, error, message):
    with pytest.raises(error, match=message):
        make()(image, sigma)


@every_denoiser
def test_warns_of_likely_mistakes(make):
    with pytest.warns(UserWarning, match="did you mean 0.098"):
        make()(grey(12, 12) / 255, 25)
    with pytest.warns(UserWarning, match="channels-last"):
        make()(colour(12, 12).permute(1, 2, 0), 0)


@every_denoiser
def test_names_an_unknown_option(make):
    with pytest.raises(TypeError, match=r"no option 'strenght'.*strength"):
        make(strenght=1)


@pytest.mark.parametrize(
    ("method", "options", "error", "message"),
    [
        ("classic", {"order": 3}, ValueError, "order is 3"),
        ("classic", {"kernel_size": 4}, ValueError, "kernel_size is 4.*odd"),
        ("bilateral", {"h_range": 0}, ValueError, "h_range is 0"),
        ("steering", {"iterations": 2.5}, TypeError, "iterations is 2.5"),
        ("steering", {"h": float("nan")}, ValueError, "h is nan"),
        ("klld", {"patch_size": 8}, ValueError, "patch_size is 8.*odd"),
        ("klld", {"aggregate": "centre"}, ValueError, "'center', 'weighted'"),
        ("klld", {"strength": -1}, ValueError, "strength is -1"),
        ("ksvd", {"atoms": 0}, ValueError, "atoms is 0"),
        ("ksvd", {"dictionary": 3}, TypeError, "dictionary is a int"),
        ("multiscale-ksvd", {"wavelet": "dmey"}, ValueError, "wavelet is 'dmey'.*'meyer'"),
        ("fused-ksvd", {"beta": 2}, ValueError, "beta is 2"),
        ("bm3d", {}, ValueError, "method is 'bm3d'.*'klld'"),
    ],
)
def test_refuses_bad_options(method, options, error, message):
    with pytest.raises(error, match=message):
        td.denoise(small(), method=method, **options)
