"""With the libraries that users combine us with."""

import subprocess
import sys

import kornia.augmentation as K
import numpy as np
import pytest
import torch
from methods import every_denoiser
from pictures import add_noise, colour, grey, psnr
from PIL import Image
from skimage.restoration import calibrate_denoiser
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader
from torchvision import datasets, tv_tensors
from torchvision.transforms import v2

import torchdenoise as td
from torchdenoise._core._memory import budget_fraction

FAST = td.NonLocal(25, quality="fast")


def noisy_bytes():
    return add_noise(colour()).clamp(0, 255).byte()


def test_the_transform_denoises_pictures_and_passes_the_rest():
    image, size = noisy_bytes(), (61, 75)
    rest = {
        "label": torch.tensor([3]),
        "mask": tv_tensors.Mask(image[0] > 100),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 30, 40]], format="XYXY", canvas_size=size),
        "weights": torch.rand(size),
        "name": "motorcycle",
    }
    if hasattr(tv_tensors, "KeyPoints"):
        rest["points"] = tv_tensors.KeyPoints([[4, 5]], canvas_size=size)
    pictures = {
        "image": tv_tensors.Image(image),
        "video": tv_tensors.Video(image[None]),
        "pil": Image.fromarray(image.permute(1, 2, 0).numpy()),
    }
    result = v2.Compose([td.transforms.Denoise(FAST)])(rest | pictures)
    assert all(result[key] is rest[key] for key in rest)
    assert all(type(result[key]) is type(pictures[key]) for key in pictures)
    for found in (result["image"], result["video"][0], v2.functional.pil_to_tensor(result["pil"])):
        assert torch.equal(found, FAST(image))


def test_a_plain_tensor_is_the_image_and_its_mask_is_no_sigma():
    label, image, mask = torch.tensor([1, 2]), noisy_bytes(), torch.ones(61, 75)
    result = v2.Compose([td.transforms.Denoise()])(label, image, mask)
    assert result[0] is label
    assert result[2] is mask
    assert torch.equal(result[1], td.denoise(image))
    with pytest.raises(TypeError, match="pass a module"):
        td.transforms.Denoise(td.NonLocal)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_workers_give_the_results_of_no_workers(start):
    if start not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"there is no {start} here")
    steps = v2.Compose([v2.ToImage(), td.transforms.Denoise()])
    images = datasets.FakeData(4, (3, 40, 48), transform=steps)
    alone = [batch for batch, _ in DataLoader(images, 2)]
    loader = DataLoader(images, 2, num_workers=2, multiprocessing_context=start, timeout=200)
    for (batch, _), expected in zip(loader, alone, strict=True):
        assert (batch.int() - expected).abs().max() <= 1


@pytest.mark.parametrize("container", [K.ImageSequential, K.AugmentationSequential])
def test_in_kornia_s_containers(container, device):
    batch, model = add_noise(colour())[None].to(device) / 255, td.NonLocal(0.1, quality="fast")
    result = container(model, K.RandomHorizontalFlip(p=1))(batch)
    torch.testing.assert_close(result, model(batch).flip(3), atol=1e-3, rtol=0)


def test_kornia_leaves_the_mask_alone():
    batch, mask = add_noise(colour())[None] / 255, (torch.rand(1, 1, 61, 75) > 0.5).float()
    steps = K.AugmentationSequential(td.NonLocal(0.1), data_keys=["input", "mask"])
    result, passed = steps(batch, mask)
    assert torch.equal(passed, mask)
    assert psnr(result[0] * 255, colour()) > 26


def test_in_front_of_a_network_that_trains(device):
    network = torch.nn.Sequential(td.NonLocal(0.1), torch.nn.Conv2d(3, 1, 1)).to(device)
    batch = add_noise(colour(32, 32))[None].to(device) / 255
    optimiser, losses = torch.optim.SGD(network.parameters(), 0.2), []
    for _ in range(5):
        optimiser.zero_grad()
        losses.append((network(batch) - 3).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 10
    assert set(network.state_dict()) == {"1.weight", "1.bias"}


@pytest.mark.slow
@every_denoiser
@pytest.mark.filterwarnings("ignore")
def test_inside_a_compiled_model(make):
    torch.compiler.reset()
    network, batch = (
        torch.nn.Sequential(make(25), torch.nn.Conv2d(1, 2, 3)),
        add_noise(grey(24, 24))[None],
    )
    compiled = torch.compile(network, backend="aot_eager")
    with td.allow_bfloat16(False):  # A graph is in float32.
        torch.testing.assert_close(compiled(batch), network(batch), atol=1e-4, rtol=1e-5)


def test_as_the_prior_of_a_deepinv_solver():
    import deepinv

    clean = grey(96, 96)[None] / 255
    physics = deepinv.physics.BlurFFT((1, 96, 96), torch.ones(1, 1, 5, 5) / 25)
    measured = add_noise(physics.A(clean), 0.01)
    solver = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(td.NonLocal(quality="fast")),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 30.0, "g_param": 0.04},
        max_iter=6,
    )
    assert (
        psnr(255 * solver(measured, physics), 255 * clean) > psnr(255 * measured, 255 * clean) + 3
    )


def test_scikit_image_calibrates_sigma():
    noisy = add_noise(grey(128, 128))[0].numpy() / 255
    _, (tried, losses) = calibrate_denoiser(
        noisy, td.denoise, {"sigma": [0.01, 0.1, 0.6], "quality": ["fast"]}, extra_output=True
    )
    assert tried[np.argmin(losses)]["sigma"] == 0.1


@pytest.mark.slow
def test_importing_and_denoising_load_no_heavy_library():
    program = """
import sys, torch
import torchdenoise as td
from torchdenoise._core._memory import budget_fraction
from torchdenoise import *
td.denoise(torch.rand(3, 40, 40))
loaded = {"torchvision", "matplotlib", "dask", "kornia", "torch._dynamo"} & set(sys.modules)
assert not loaded, loaded
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_a_monai_pipeline_keeps_its_metadata():
    from monai import transforms
    from monai.data import MetaTensor

    affine = torch.diag(torch.tensor([0.5, 0.25, 1, 1], dtype=torch.float64))
    image = MetaTensor(add_noise(grey()), affine=affine, meta={"patient": "phantom"})
    steps = transforms.Compose(
        [transforms.Flip(0), transforms.Lambda(td.NonLocal(quality="fast")), td.denoise]
    )
    result = steps(image)
    assert (type(result), result.meta["patient"]) == (MetaTensor, "phantom")
    assert torch.equal(result.affine, transforms.Flip(0)(image).affine)
    assert result.applied_operations[0]["class"] == "Flip"
    assert psnr(result.as_tensor().flip(1), grey()) > 28
    assert transforms.Spacing((0.5, 0.5))(result).shape == (1, 61, 38)
    assert td.upscale(image, 2, 25).pixdim[:2].tolist() == [0.25, 0.125]


def test_the_transform_takes_the_options_of_denoise():
    options = {"sigma": 25, "quality": "realtime", "grain": 0.2, "channel_axis": -1}
    image = noisy_bytes().permute(1, 2, 0)
    assert torch.equal(td.transforms.Denoise(**options)(image), td.denoise(image, **options))
    with pytest.raises(TypeError, match="pass sigma to it"):
        td.transforms.Denoise(FAST, sigma=9)


def test_both_transforms_take_an_array_and_keep_its_mask():
    clean = np.ma.masked_greater(colour().permute(1, 2, 0).numpy(), 200)
    noisy, label = td.transforms.AddNoise(td.NoiseModel.white(25))(clean, np.array([3]))
    result = td.transforms.Denoise(FAST)(noisy)
    assert (noisy - clean).std() == pytest.approx(25, rel=0.05)
    assert (result - clean).std() < 12
    assert np.array_equal(result.mask, clean.mask) and label.tolist() == [3]
    assert np.array_equal(noisy.data[clean.mask], clean.data[clean.mask])


@pytest.mark.parametrize("same", [True, False])
def test_strengths_and_models_are_drawn_for_a_batch_or_for_each_image(same):
    torch.manual_seed(0)
    models = [td.NoiseModel.white(1), td.NoiseModel(100, spectrum=[2, 2, 1, 1, 1, 0.5, 0.5])]
    step = td.transforms.AddNoise(models, strength=(1, 3), same_on_batch=same)
    levels = step(torch.zeros(24, 3, 48, 48)).std((1, 2, 3))
    strengths = levels / torch.where(levels > 30, 100, 1)
    assert 0.9 < strengths.min() < strengths.max() < 3.3
    assert (strengths.std() < 0.1, len((levels > 30).unique())) == (same, 1 if same else 2)
    frames = step(tv_tensors.Video(torch.zeros(5, 3, 48, 48))).std((1, 2, 3))
    assert frames.max() < 1.1 * frames.min()


@pytest.mark.parametrize(("level", "scale"), [(25, 1 / 255), (0.1, None)])
def test_noise_in_other_units_gets_a_warning(level, scale):
    image = colour().byte() if scale is None else colour() * scale
    with pytest.warns(td.DenoiseWarning, match="rescaled") as caught:
        td.transforms.AddNoise(td.NoiseModel.white(level))(image)
    assert [each.filename for each in caught] == [__file__]


def test_noise_is_drawn_within_the_memory_budget():
    image, largest = torch.zeros(16, 3, 300, 300, dtype=torch.uint8) + 99, []

    class Floats(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.is_floating_point():
                largest.append(result.numel())
            return result

    with budget_fraction(1 / 32), Floats():
        noisy = td.transforms.AddNoise(td.NoiseModel.white(9))(image)
    assert max(largest) < image.numel() / 4
    assert noisy.float().std((1, 2, 3)).sub(9).abs().max() < 0.1


def test_a_loader_gives_one_model_that_converts_to_floats():
    camera, clean = td.NoiseModel.poisson_gaussian(1, 3), colour(96, 96).expand(10, -1, -1, -1)
    noisy = camera.sample(clean, generator=torch.Generator().manual_seed(0))
    model = td.estimate_noise(DataLoader([(image, 7) for image in noisy], batch_size=4))
    assert len(model) == 1
    assert float(model.level_at(100).mean()) == pytest.approx(109**0.5, rel=0.12)
    in_bytes = td.Shrinkage(model)(noisy[0])
    in_floats = td.Shrinkage(model.rescaled(2 / 255, -1))(noisy[0] * 2 / 255 - 1)
    assert ((in_floats + 1) * 255 / 2 - in_bytes).std() < 0.2


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.9", reason="needs PyTorch 2.9's exporter")
def test_the_transform_of_an_exportable_denoiser_is_exported():
    step, image = td.transforms.Denoise(sigma=25, quality="realtime"), add_noise(colour())[None]
    with td.allow_bfloat16(False):
        assert (
            torch.export.export(step, (image,)).module()(image) - step(image)
        ).abs().max() < 0.01
