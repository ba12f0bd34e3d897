"""Clips, volumes and cubes are denoised as a whole, and never much worse than page by page."""

import pickle

import dask.array as da
import numpy as np
import pytest
import torch
from pictures import add_noise, colour, grey, normal, psnr, rms
from pretend_gpu import DEVICE, PretendGpu, ShapesOnly
from scipy import ndimage, stats
from torchvision import tv_tensors

import torchdenoise as td
from torchdenoise import ops
from torchdenoise._core import _memory

AXES = ("time_axis", "depth_axis", "band_axis")
every_axis = pytest.mark.parametrize("axis", AXES)


def pan(speed=1, frames=8, picture=grey, size=(48, 56)):
    wide = picture(size[0], size[1] + speed * frames)
    return torch.stack([wide[..., speed * t : speed * t + size[1]] for t in range(frames)])


def volume(spacing=1, slices=16):
    field = ndimage.gaussian_filter(normal((slices * spacing, 48, 56)).numpy(), 2.5)
    tissue = ndimage.gaussian_filter(70 + 100.0 * (field > 0), 0.8)
    return torch.from_numpy(tissue[::spacing, None]).float()


def cube(bands=16):
    centres = torch.tensor([0.0, 0.5, 1.0])
    spectra = (-8 * (torch.linspace(0, 1, bands)[:, None] - centres) ** 2).softmax(1)
    return torch.einsum("bc,chw->bhw", spectra, colour(48, 56))[:, None]


CLEAN = {"time_axis": pan, "depth_axis": volume, "band_axis": cube}


def gain_over_pages(clean, axis, quality="balanced", noisy=None, **options):
    noisy = add_noise(clean, 20) if noisy is None else noisy
    together = td.denoise(noisy, 20, quality=quality, **{axis: 0}, **options)
    return psnr(together, clean) - psnr(td.denoise(noisy, 20, quality=quality, **options), clean)


@pytest.mark.slow
@every_axis
@pytest.mark.parametrize("quality", ["realtime", "fast", "balanced", "best"])
def test_together_is_far_better(axis, quality):
    assert gain_over_pages(CLEAN[axis](), axis, quality) > 1.5


@every_axis
def test_the_noise_is_measured(axis, device):
    clean = CLEAN[axis]()
    noisy, model = add_noise(clean, 20).to(device), td.NonLocal(quality="fast", **{axis: 0})
    assert psnr(model(noisy), clean) > psnr(model(noisy, 20), clean) - 0.3


def test_each_band_has_its_own_noise():
    levels = torch.linspace(4, 40, 16)
    noisy = add_noise(cube(), levels.view(-1, 1, 1, 1))
    model = td.NonLocal(quality="fast", band_axis=0)
    told = psnr(model(noisy, levels), cube())
    assert told > psnr(model(noisy, 25), cube()) + 2
    assert psnr(model(noisy), cube()) > told - 0.5
    assert psnr(model(noisy, td.NoiseModel.white(levels)), cube()) == pytest.approx(told, abs=0.05)


@every_axis
def test_together_is_better_with_nothing_learned(axis, monkeypatch):
    monkeypatch.setattr("torchdenoise._core._shipped._read", None)
    monkeypatch.setattr("torchdenoise._core._shipped._resident", {})
    assert gain_over_pages(CLEAN[axis](), axis, "fast", learned=False) > 1.5


def fibres():
    """Fine stripes that shift by half their period from each slice to the next."""
    depth, down, across = torch.meshgrid(*map(torch.arange, (6, 48, 56)), indexing="ij")
    return grey(48, 56) * (1 + 0.2 * (1.4 * across + 0.6 * down + 3 * depth).sin()[:, None])


def unrelated():
    return torch.stack(
        [grey(48, 56), colour(48, 56)[:1], grey(56, 48).mT, colour(48, 156)[1:2, :, 100:]]
    )


HARD = {
    "fast motion": (lambda: pan(25, 6), "time_axis"),
    "a cut": (lambda: torch.cat((pan(1, 3), pan(1, 3, colour)[:, :1])), "time_axis"),
    "only cuts": (unrelated, "time_axis"),
    "two frames": (lambda: pan(1, 2), "time_axis"),
    "two unlike frames": (lambda: unrelated()[:2], "time_axis"),
    "thick slices": (lambda: volume(8, 8), "depth_axis"),
    "fibres": (fibres, "depth_axis"),
    "unlike slices": (unrelated, "depth_axis"),
    "two slices": (lambda: volume(1, 2), "depth_axis"),
    "unlike bands": (unrelated, "band_axis"),
    "two bands": (lambda: cube(2), "band_axis"),
    "one frame": (lambda: pan(1, 1), "time_axis"),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize(
    ("quality", "learned"),
    [("realtime", True), ("fast", True), ("balanced", True), ("fast", False)],
)
def test_a_hard_stack_is_no_worse_than_page_by_page(name, quality, learned):
    make, axis = HARD[name]
    assert gain_over_pages(make(), axis, quality, learned=learned) > -0.1


def test_noise_that_frames_share_is_not_taken_for_picture():
    clean = pan(1, 4).repeat_interleave(2, 0)
    noisy = add_noise(pan(1, 4), 20).repeat_interleave(2, 0)
    assert gain_over_pages(clean, "time_axis", noisy=noisy) > -0.1


@every_axis
def test_an_object_in_one_frame_stays_there_and_leaves_no_ghost(axis):
    clean, spot = grey(48, 56).repeat(9, 1, 1, 1), (0, slice(20, 26), slice(8, 14))
    clean[4][spot] += 60
    error = td.denoise(add_noise(clean, 20), 20, **{axis: 0}) - clean
    assert error[4][spot].mean() > -12
    assert max(abs(error[frame][spot].mean()) for frame in (3, 5)) < 5


def test_a_still_scene_flickers_less():
    noisy = add_noise(pan(0), 20)
    flicker = [
        rms(td.denoise(noisy, 20, **options).diff(dim=0)) for options in ({}, {"time_axis": 0})
    ]
    assert flicker[1] < 0.6 * flicker[0]


@every_axis
def test_any_layout_and_kind(axis):
    clip = add_noise(pan(1, 5, colour, (24, 28)), 20).clamp(0, 255).byte()
    expected = td.denoise(clip, 20, quality="fast", **{axis: 0})

    def check(image, place, back, **options):
        result = td.denoise(image, 20, quality="fast", **{axis: place}, **options)
        assert (type(result), result.shape, result.dtype) == (type(image), image.shape, image.dtype)
        assert rms(back(torch.as_tensor(result)).float() - expected) < 0.3

    check(clip.transpose(0, 1), 1, lambda x: x.transpose(0, 1))
    check(torch.stack((255 - clip, clip)), -4, lambda x: x[1])
    check(tv_tensors.Video(clip), 0, lambda x: x)
    check(clip.permute(0, 2, 3, 1).numpy(), 0, lambda x: x.permute(0, 3, 1, 2))
    check(clip.permute(1, 2, 3, 0).numpy(), -1, lambda x: x.permute(3, 0, 1, 2), channel_axis=0)
    bands_last = td.denoise(clip[:, 0].permute(1, 2, 0).numpy(), 20, quality="fast", **{axis: 2})
    alone = td.NonLocal(20, quality="fast", **{axis: 0})(clip[:, 0])
    assert np.array_equal(bands_last, alone.permute(1, 2, 0))


@every_axis
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (2, 3, 2), (5, 1, 40), (3, 2, 17, 9), (4, 0, 3, 9, 9)], ids=str
)
@pytest.mark.filterwarnings("ignore:sigma is", "ignore:.*channels-last")
def test_any_shape_and_a_constant(axis, shape):
    model = td.NonLocal(**{axis: 0})
    for sigma in (10, None):
        result = model(add_noise(torch.full(shape, 100.0), 10), sigma)
        assert result.shape == shape
        assert result.isfinite().all()
        assert ((model(torch.full(shape, 77.0), sigma) - 77).abs() < 1e-3).all()


@pytest.mark.slow
@every_axis
def test_keeps_the_contract(axis):
    noisy, model = add_noise(CLEAN[axis]()[:6], 20), td.NonLocal(quality="fast", **{axis: 0})
    expected = model(noisy)
    assert torch.equal(pickle.loads(pickle.dumps(model))(noisy), expected)
    assert rms((model(noisy.double() * 4 + 60_000) - 60_000) / 4 - expected) < 0.5
    assert torch.equal(model(noisy, 0), noisy)
    both = torch.stack((noisy, add_noise(noisy, 30, seed=1)), 1)
    assert rms(model(both)[:, 0] - expected) < 0.3
    with PretendGpu() as gpu:
        result = model(noisy.to(DEVICE))
        assert (result.device, gpu.waits <= 24) == (DEVICE, True)
    assert rms(result - expected) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("axis", AXES[:2])
def test_ten_times_the_frames_take_the_same_scratch_memory(axis):
    peaks = []
    for frames in (24, 120):
        clip = torch.empty(frames, 1, 192, 192, dtype=torch.uint8, device=DEVICE)
        with td.set_memory_budget(2.5e8), ShapesOnly() as gpu:
            td.NonLocal(20, quality="fast", **{axis: 0})(clip)
        peaks.append(gpu.memory.peak - clip.nbytes)
    assert peaks[1] < 1.2 * peaks[0] < 3e8


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, 1, 1000, 1000), (3, 3, 600, 600)], ids=str)
def test_a_thin_volume_keeps_to_the_budget(shape):
    stack = torch.empty(shape, dtype=torch.uint8, device=DEVICE)
    with td.set_memory_budget(5e8), ShapesOnly() as gpu:
        td.NonLocal(20, quality="fast", depth_axis=0)(stack)
    assert gpu.memory.peak < 5e8


@pytest.mark.slow
@every_axis
def test_runs_tiles_and_dask_chunks_leave_no_seams(axis, monkeypatch):
    clean = cube(34) if axis == "band_axis" else pan(1, 34, size=(32, 200))
    noisy = add_noise(clean, 20)
    whole = td.denoise(noisy, quality="fast", **{axis: 0})
    lazy = td.denoise(da.from_array(noisy[:, 0].numpy(), (1, 48, 100)), quality="fast", **{axis: 0})
    assert lazy.chunksize[0] == 1
    monkeypatch.setattr(_memory, "CPU_TILE", 1)
    for result in (
        torch.from_numpy(lazy.compute())[:, None],
        td.denoise(noisy, quality="fast", **{axis: 0}),
    ):
        assert (
            min(psnr(x, y) - psnr(z, y) for x, y, z in zip(result, clean, whole, strict=True))
            > -0.8
        )
        assert psnr(result, clean) > psnr(whole, clean) - 0.15


def test_a_masked_volume_keeps_its_mask():
    noisy = add_noise(volume(), 20)[:, 0].numpy()
    result = td.denoise(
        np.ma.masked_where(normal(noisy.shape, 3).numpy() > 2.5, noisy), depth_axis=0
    )
    assert 100 < result.mask.sum() < 500
    assert np.std(result - volume()[:, 0].numpy()) < 7


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"time_axis": 0, "method": "klld"}, TypeError, "KLLD cannot use time_axis"),
        ({"time_axis": 0, "depth_axis": 1}, ValueError, "both given"),
        ({"time_axis": 4}, ValueError, "time_axis is 4"),
        ({"time_axis": 0, "channel_axis": 0}, ValueError, "channel_axis"),
        ({"time_axis": 0, "sigma": [1] * 8}, ValueError, "share one noise"),
    ],
)
def test_refuses_what_it_cannot_do(options, error, message):
    with pytest.raises(error, match=message):
        td.denoise(pan(), **options)


def test_the_transform_can_take_a_video_s_frames_together():
    video, denoiser = tv_tensors.Video(add_noise(pan(), 20)), td.NonLocal(20, quality="fast")
    together = td.transforms.Denoise(denoiser, frames_together=True)
    result = together({"video": video, "image": tv_tensors.Image(video[0])})
    assert isinstance(result["video"], tv_tensors.Video)
    assert torch.equal(result["video"], td.denoise(video, 20, quality="fast", time_axis=0))
    assert torch.equal(result["image"], denoiser(video[0]))


def test_rician_noise_loses_its_bias():
    clean = torch.tensor([0.0, 20, 45, 120]).repeat_interleave(40).expand(8, 1, 48, -1)
    noisy = torch.hypot(add_noise(clean, 15), add_noise(0 * clean, 15, seed=1))
    model = td.NoiseModel.rician(15)
    mean, variance = stats.rice.stats(2, scale=15)
    assert float(model.level_at(float(mean))) == pytest.approx(variance**0.5, rel=1e-3)
    error = (td.denoise(noisy, model, depth_axis=0) - clean).view(-1, 4, 40)[..., 8:32].mean((0, 2))
    assert error[0] < 4  # of the 18.8 by which the background is too bright
    assert error[1:].abs().max() < 1


def test_deep_patches_match_their_twin():
    stack = normal((1, 2, 5, 9, 10)).float()
    groups = ops.match_patches(stack, 3, 5, 3, 9, exact=True, frames=(2, 2, 5))[0]
    patches = stack[0].unfold(1, 2, 1).unfold(2, 3, 1).unfold(3, 3, 1).movedim(0, 3).flatten(3)
    every = torch.arange(450).view(5, 9, 10)[:4, :7, :8].flatten()
    references = patches[[0, 2, 3]][:, [0, 3, 6]][:, :, [0, 3, 6, 7]].flatten(0, 2)
    nearest = torch.cdist(references, patches.flatten(0, 2)).topk(5, largest=False).indices
    assert torch.equal(groups.sort().values, every[nearest].sort().values)

    sums, counts = torch.zeros(2, 450), torch.zeros(450)
    for group in groups:
        places = group[:, None] + torch.arange(450).view(5, 9, 10)[:2, :3, :3].flatten()
        members = stack.view(2, -1)[:, places]
        centred = (members - members.mean(1, keepdim=True)).transpose(0, 1).flatten(1)
        noise = ops.group_filters((centred @ centred.T)[None], 36.0)[0] @ members
        sums.index_add_(1, places.flatten(), noise.flatten(1))
        counts.index_add_(0, places.flatten(), torch.ones(places.numel()))
    fast = ops.filter_groups(stack, groups[None], 3, trust=0, depth=2)
    torch.testing.assert_close(fast, stack - (sums / counts).view_as(stack), atol=1e-4, rtol=0)
