"""Orthogonal, periodic wavelet transforms, applied in the Fourier domain, where Meyer's is exact."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks
from ._filters import mirror_pad
from ._wavelet_taps import TAPS

WAVELETS = ("meyer", *TAPS)


def wavelet_transform(
    image: Tensor, levels: int = 1, wavelet: str = "meyer"
) -> tuple[Tensor, list[Tensor]]:
    """Split an image into an approximation and details.

    The image is first mirrored to a multiple of `2**levels`, and then taken as periodic; pad it
    further if its opposite sides differ.

    Args:
        image: Float `(..., H, W)`.
        levels: How often the size is halved.
        wavelet: One of `WAVELETS`.

    Returns:
        The approximation `(..., h, w)` and, finest first, `(..., 3, h, w)` details, which vary
        along x, along y and along both.

    >>> image = torch.rand(5, 7)
    >>> restored = inverse_wavelet_transform(*wavelet_transform(image, 2), size=(5, 7))
    >>> torch.allclose(restored, image, atol=1e-5)
    True
    """
    checks.choice("wavelet", wavelet, WAVELETS)
    step = 2 ** checks.integer("levels", levels)
    image = mirror_pad(image, 0, (-image.shape[-2] % step, -image.shape[-1] % step))
    details = []
    for _ in range(levels):
        spectra = torch.fft.rfft2(image)[..., None, :, :] * _responses(wavelet, image).conj()
        bands = torch.fft.irfft2(spectra, image.shape[-2:])[..., ::2, ::2].contiguous()
        image = bands[..., 0, :, :]
        details.append(bands[..., 1:, :, :])
    return image, details


def inverse_wavelet_transform(
    approximation: Tensor,
    details: Sequence[Tensor],
    wavelet: str = "meyer",
    size: Sequence[int] | None = None,
) -> Tensor:
    """Undo `wavelet_transform`, and crop to the image's `size`, `(H, W)`.

    Args:
        approximation: `(..., h, w)`.
        details: `(..., 3, h, w)` for each level, finest first.
        wavelet: The one that they were made with.
        size: The `(H, W)` to crop to. None keeps the mirrored extension.

    Returns:
        The image, `(..., H, W)`.
    """
    checks.choice("wavelet", wavelet, WAVELETS)
    image = approximation
    for detail in reversed(details):
        height, width = 2 * image.shape[-2], 2 * image.shape[-1]
        spread = image.new_zeros(*image.shape[:-2], 4, height, width)
        spread[..., ::2, ::2] = torch.cat((image[..., None, :, :], detail), -3)
        spectrum = (torch.fft.rfft2(spread) * _responses(wavelet, spread)).sum(-3)
        image = torch.fft.irfft2(spectrum, (height, width))
    return image if size is None else image[..., : size[-2], : size[-1]]


def _responses(wavelet: str, image: Tensor) -> Tensor:
    """Return the four filters' responses on the grid of `rfft2`."""
    down, across = (_filter_pair(wavelet, length, image) for length in image.shape[-2:])
    across = across[..., : image.shape[-1] // 2 + 1]
    return (down[:, None, :, None] * across[None, :, None]).flatten(0, 1)


def _filter_pair(wavelet: str, length: int, like: Tensor) -> Tensor:
    """Return the low-pass and the high-pass response at `length` frequencies."""
    angles = torch.fft.fftfreq(length, device=like.device, dtype=like.dtype) * (2 * math.pi)
    if wavelet == "meyer":
        t = (3 / math.pi * angles.abs() - 1).clamp(0, 1)
        ramp = t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)
        low = 2**0.5 * torch.cos(math.pi / 2 * ramp) + 0j
        # The polynomial's rounding would otherwise show as an error of inversion.
        low = low * (2 / (low.abs().square() + low.roll(length // 2).abs().square())).sqrt()
    else:
        taps = torch.tensor(TAPS[wavelet], device=like.device, dtype=like.dtype)
        places = torch.arange(len(taps), device=like.device) + 1 - len(taps) // 2
        low = torch.fft.fft(like.new_zeros(length).index_add_(0, places % length, taps))
    return torch.stack((low, -torch.exp(-1j * angles) * low.roll(length // 2).conj()))
