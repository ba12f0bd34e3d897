"""The public functions that estimate an image's noise, its blur, and the error of its denoised pixels."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._core._containers import (
    ChannelAxis,
    alpha_of,
    as_subclass_of,
    has_gaps,
    image_of,
    is_dask,
    samples_of,
    unpack,
)
from .._core._devices import check_device, plain_arithmetic
from .._core._messages import collecting_warnings
from .._core._tensors import as_batch, finite_range, float_dtype, plain_tensor
from .._core._tiles import Placement
from .._restoration._blur_statistics import BlurEstimate
from .._run._arrays import ArraySource, StackAxis
from .._run._dask import DaskSource
from .._run._runner import Work
from .._run._task import Block, Layout
from ..denoisers import Denoiser
from ..denoisers._base import build_denoiser
from ..denoisers._error import ErrorEstimation
from ..io import ImageFile
from ..io._image_file import as_float32
from ..noise import Findings, NoiseModel
from ..noise._sigma import Sigma
from ..noise.estimation._known_noise import Box, with_flat_area
from ..noise.estimation._missing import gaps_as_padding
from ..noise.estimation._sample import cut_strips
from ..noise.estimation._stacks import joined_frames, measure_pooled, measure_stacks
from ..noise.estimation._white_level import white_level
from ._deblur import deblurring
from ._denoise import run_on

# A loader's sample holds at most 25 million values, which is several times what is measured.
_MOST_POOLED = 25_000_000


def estimate_noise(
    image: Any,
    findings: Findings | None = None,
    *,
    flat: tuple[int, int, int, int] | None = None,
    pool: bool = False,
    channel_axis: ChannelAxis = ...,
    time_axis: int | None = None,
    depth_axis: int | None = None,
    band_axis: int | None = None,
    device: Any = None,
) -> NoiseModel:
    """Measure the noise of each image: its level, its spectrum, and the sensor's defects.

    Images with a side under 32 pixels get white noise, with a level for each channel.

    Args:
        image: Any kind that `denoise` takes. A list, a loader or any other iterable of images,
            batches or `(image, label)` is pooled. It is read once, and an even sample is kept.
        findings: What is stated, or switched off, and so not measured.
        flat: The `(top, left, height, width)` of an area with no detail, at least 16 pixels a side.
            All its variation, but for slow shading, is noise. That level then holds everywhere.
        pool: Whether the images are frames of one camera at one setting, to give one model.
        channel_axis: The axis of the channels, as in `denoise`.
        time_axis: The axis of a clip's frames. They give one model, from their differences.
        depth_axis: The axis of a volume's slices, which give one model.
        band_axis: The axis of a cube's bands, which give a model each.
        device: Where to compute. "auto" is CUDA where there is one, and None is where the image is.

    Returns:
        A model of each image, clip, volume or band, or of one image if they are pooled.

    >>> import torch
    >>> noise = torch.randn(1, 128, 128, generator=torch.Generator().manual_seed(0))
    >>> estimate_noise(100 + 5 * noise).sigma.round()
    tensor([[5.]])
    """
    if not isinstance(findings, Findings | None):
        raise TypeError(f"findings is {findings!r}; pass a td.Findings, or None.")
    findings = findings or Findings()
    axis = StackAxis.one_of(time_axis, depth_axis, band_axis)
    box = None if flat is None else Box.checked(flat, findings)
    samples = samples_of(image)
    is_list = not (isinstance(samples, list) and len(samples) == 1 and samples[0] is image)
    if axis and (pool or is_list):
        raise ValueError(
            f"{axis.stack_type}_axis is for one stack or a batch of them, which are not pooled; pass a "
            "tensor or an array, and leave pool out."
        )
    areas: list[Tensor] = []
    if is_list:
        batches, areas, sizes = _pooled_sample(samples, channel_axis, box)
        if len(sizes) > 1 and findings.position is None:
            findings = replace(findings, position=False)
        stacks = joined_frames(batches)[:, None]
    else:
        source = _source_of(image, channel_axis, axis)
        areas = [source.sample(box)[0].flatten(0, 1)] if box else []
        stacks = _without_gaps(*source.sample())
    target = stacks.device if device is None else check_device(device)
    with plain_arithmetic(stacks.device, target):
        finite_range(stacks.flatten(0, 1))
        if (pool or is_list) and len(stacks):
            model = measure_pooled(stacks.transpose(0, 1), findings, target)
        else:
            model = measure_stacks(
                stacks, axis and axis.stack_type, findings, target, one_model=True
            )
            model = model if band_axis is not None else model[:: stacks.shape[1]]
        if box and areas and len(model):
            frames = joined_frames(areas)
            model = with_flat_area(
                model, frames.unflatten(0, (len(model), -1)), box, findings, target
            )
    parts = {name: x.to(stacks.device) for name, x in model._fields().items()}
    return NoiseModel._from_fields(**parts)


def estimate_sigma(image: Any, *, channel_axis: ChannelAxis = ...) -> Tensor:
    """Estimate the standard deviation of white noise.

    The flattest patches are chosen by their low frequencies and measured at their high ones, so the
    choice does not bias the level. For camera noise, which is not white, use `estimate_noise`.

    Args:
        image: Any kind that `denoise` takes.
        channel_axis: The axis of the channels, as in `denoise`.

    Returns:
        One value per image, in the image's units.

    >>> import torch
    >>> noise = torch.randn(2, 1, 128, 128, generator=torch.Generator().manual_seed(0))
    >>> estimate_sigma(100 + 5 * noise).round()
    tensor([5., 5.])
    """
    stacks, layout = _source_of(image, channel_axis).sample()
    batch = _without_gaps(stacks, layout)[:, 0]
    with plain_arithmetic(batch.device):
        finite_range(batch)
        return white_level(batch).reshape(layout.leading)


def estimate_blur(
    image: Any,
    psf: Any = None,
    sigma: Sigma = None,
    *,
    channel_axis: ChannelAxis = ...,
    depth_axis: int | None = None,
    device: Any = None,
) -> BlurEstimate:
    """Measure a mild blur as `deblur` does, or score a given PSF. It is far quicker than deblurring.

    Args:
        image: Any kind that `denoise` takes.
        psf: A PSF to score, as in `deblur`. None measures a Gaussian.
        sigma: The noise, as in `denoise`. None measures it.
        channel_axis: The axis of the channels, as in `denoise`.
        depth_axis: The axis of a volume's slices.
        device: Where to compute. "auto" is CUDA where there is one, and None is where the image is.

    Returns:
        The PSF, its misfit and the verdict for each image or volume.

    >>> import torch, torchdenoise as td
    >>> scene = torch.randn(200, 200, generator=torch.Generator().manual_seed(0)).cumsum(0).cumsum(1)
    >>> image = torch.nn.functional.conv2d(scene[None], td.psf.disc(4)[None, None])
    >>> min((2, 3, 4, 5), key=lambda radius: estimate_blur(image, td.psf.disc(radius), 0).misfit)
    4
    """
    axis = StackAxis.one_of(None, depth_axis, None)
    task = deblurring(psf, sigma, "auto", None, 1.0, axis is not None)
    stacks, layout = _source_of(image, channel_axis, axis).sample()
    block = replace(Block.whole(stacks), place=Placement(*layout.shape[3:]))
    with collecting_warnings():  # the verdict says the same
        statistics = Work.planned(task, layout, device).measure(block).statistics
    return BlurEstimate._of(statistics)


def _source_of(
    image: Any, channel_axis: ChannelAxis, axis: StackAxis | None = None
) -> ArraySource | DaskSource:
    return (DaskSource if is_dask(image) else ArraySource)(image, channel_axis, axis)


def _pooled_sample(
    samples: Iterable[Any], channel_axis: ChannelAxis, box: Box | None
) -> tuple[list[Tensor], list[Tensor], set[torch.Size]]:
    """Read images once, and keep the measured strips of every k-th, with k doubled as memory requires.

    Also return their flat areas, and the sizes of all images.
    """
    kept: list[tuple[int, Tensor, Tensor | None]] = []
    sizes, count, every = set(), 0, 1
    for sample in samples:
        source = _source_of(image_of(sample), channel_axis)
        stacks, layout = source.sample()
        sizes.add(stacks.shape[-2:])
        # A copy lets go of the whole image, and survives a loader that reuses its buffer.
        wanted = slice(-count % every, None, every)
        strips = cut_strips(_without_gaps(stacks[wanted], layout)[:, 0]).clone()
        area = source.sample(box)[0][wanted, 0].clone() if box else None
        if len(strips):
            kept.append((count + wanted.start, strips, area))
        count += len(stacks)
        while sum(x.numel() for _, x, _ in kept) > _MOST_POOLED and count > 2 * every:
            halves = ((first, slice(first // every % 2, None, 2), x, y) for first, x, y in kept)
            kept = [
                (
                    first + every * half.start,
                    x[half].clone(),
                    None if y is None else y[half].clone(),
                )
                for first, half, x, y in halves
                if half.start < len(x)
            ]
            every *= 2
    return [x for _, x, _ in kept], [y for _, _, y in kept if y is not None], sizes


def _without_gaps(stacks: Tensor, layout: Layout) -> Tensor:
    """Replace the gaps of a source's sample by padding, which a measurement passes over."""
    if not (layout.gaps and has_gaps(stacks)):
        return stacks
    return gaps_as_padding(stacks.flatten(0, 1)).unflatten(0, stacks.shape[:2])


def estimate_error(
    image: Any,
    sigma: Sigma = None,
    *,
    method: str | Denoiser = "auto",
    channel_axis: ChannelAxis = ...,
    time_axis: int | None = None,
    depth_axis: int | None = None,
    band_axis: int | None = None,
    device: Any = None,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Estimate the standard error of each pixel of what `denoise` returns for the same arguments.

    It trusts the noise model, so it cannot see texture that was taken for noise. Neighbouring errors
    are correlated. It takes about five times as long as `denoise`, and is the same on every call.

    Args:
        image: The noisy image, of any kind that `denoise` takes.
        sigma: The noise, as for `denoise`. None measures it.
        method: A method's name, or any `Denoiser`.
        channel_axis: The axis of the channels, as for `denoise`.
        time_axis: The axis of a video's or a burst's frames.
        depth_axis: The axis of a volume's slices.
        band_axis: The axis of a multispectral image's bands.
        device: Where to compute. "auto" is CUDA where there is one, and None is where the image is.
        progress: Whether to show a progress bar.
        **options: Any other option of `denoise`, such as `quality`.

    Returns:
        Floats of the image's kind, shape and units. A PIL image gives an array, with 0 for its alpha.

    >>> import torch
    >>> noisy = torch.randn(96, 96, generator=torch.Generator().manual_seed(0))
    >>> bool(estimate_error(noisy, sigma=1).mean() < 0.3)
    True
    """
    axis = StackAxis.one_of(time_axis, depth_axis, band_axis)
    quality, strength = options.pop("quality", None), options.pop("strength", 1.0)
    denoiser = build_denoiser(
        method, quality, strength, axis, **{"grain": 0.0, "chroma": 1.0} | options
    )
    task = ErrorEstimation(denoiser, sigma)
    axis = axis or denoiser._stack_axis
    if not isinstance(image, Image.Image):
        return run_on(_as_floats(image), task, channel_axis, device, progress, axis)
    colours = as_batch(unpack(image).tensor)[0].permute(1, 2, 0).squeeze(2).numpy()
    errors = run_on(_as_floats(colours), task, ..., device, progress, axis)
    if alpha_of(image) is None:
        return errors
    return np.dstack((errors, np.zeros(errors.shape[:2], errors.dtype)))


def _as_floats(image: Any) -> Any:
    """Convert an image to floats. Anything without real numbers is left for the runner to refuse."""
    if isinstance(image, ImageFile):
        return as_float32(image)
    if isinstance(image, Tensor) and image.dtype != torch.bool and not image.is_complex():
        return as_subclass_of(plain_tensor(image).to(float_dtype(image.dtype)), image)
    if (isinstance(image, np.ndarray) or is_dask(image)) and image.dtype.kind in "iuf":
        return image.astype(np.promote_types(image.dtype, np.float32))
    return image
