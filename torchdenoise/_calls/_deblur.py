"""`deblur`, and its module `Deblur`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn

from .._core import checks
from .._core._containers import ChannelAxis
from .._core._devices import outside_graphs
from .._core._tensors import as_batch
from .._restoration._deblurring import Deblurring
from .._restoration._psf import checked_psf
from .._run._arrays import ArraySource, StackAxis
from .._run._runner import run
from ..denoisers import Denoiser, NonLocal
from ..denoisers._base import build_denoiser
from ..denoisers._nonlocal import Quality
from ..denoisers._pipeline import Denoising
from ..io import ImageFile
from ..io._masks import as_file, psf_of
from ..noise._sigma import Sigma, moved_with_module
from ._denoise import AnyImage, run_on


def deblur(
    image: AnyImage,
    psf: Any = None,
    sigma: Sigma = None,
    *,
    method: str | Denoiser = "auto",
    quality: Quality | None = None,
    strength: float = 1.0,
    grain: float = 0.0,
    chroma: float = 1.0,
    hold_back: bool = True,
    channel_axis: ChannelAxis = ...,
    time_axis: int | None = None,
    depth_axis: int | None = None,
    band_axis: int | None = None,
    device: Any = None,
    progress: bool = False,
    **options: Any,
) -> AnyImage:
    """Undo a blur, and remove the noise. It warns, and holds back, if the PSF does not fit the image.

    Args:
        image: Any kind that `denoise` takes, laid out as there.
        psf: The image of one point, on any scale, with its centre at `size // 2`: `(h, w)`, or
            `(d, h, w)` with `depth_axis`. A further axis in front gives one for each channel. It may
            be a picture `(h, w, C)`, a PIL image, a file, or its path. None measures a mild blur.
        sigma: The noise, as in `denoise`. None measures it.
        method: The denoiser that serves as the prior.
        quality: Its quality in the last two steps. None is "realtime", as in the others.
        strength: Multiplies the noise level. Above 1 gives a calmer result; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
        hold_back: Whether to deblur less if the PSF does not fit or noise is amplified, and to leave
            a measured blur that is no mild Gaussian. False deblurs in full.
        channel_axis: The axis of the channels, as in `denoise`.
        time_axis: The axis of a clip's frames, which share their noise and are deblurred one by one.
        depth_axis: The axis of a volume's slices.
        band_axis: The axis of a cube's bands, which are deblurred one by one.
        device: Where to compute. "auto" is CUDA where there is one, and None is where the image is.
        progress: Whether to show a progress bar.
        **options: Passed to the module of a named method.

    Returns:
        An image of the same kind, shape, dtype, device and scale.

    >>> import torch, torchdenoise as td
    >>> edge = (torch.arange(48) >= 24).float().expand(48, 48)
    >>> blurred = (torch.arange(48) - 23.5).div(2 * 2**0.5).erf().add(1).div(2).expand(48, 48)
    >>> sharp = deblur(blurred, td.psf.gaussian(2), sigma=0.005)
    >>> bool((sharp - edge).abs().mean() < 0.5 * (blurred - edge).abs().mean())
    True
    """
    axis = StackAxis.one_of(time_axis, depth_axis, band_axis)
    options |= {"grain": grain, "chroma": chroma, "hold_back": hold_back}
    task = deblurring(psf, sigma, method, quality, strength, depth_axis is not None, **options)
    return run_on(image, task, channel_axis, device, progress, axis)


def deblurring(
    psf: Any,
    sigma: Sigma,
    method: str | Denoiser,
    quality: Quality | None,
    strength: float,
    has_depth: bool,
    hold_back: bool = True,
    **options: Any,
) -> Deblurring:
    """Check the arguments of `deblur`, and build its task."""
    denoiser = build_denoiser(method, quality, strength, **options)
    psf = as_file(psf)
    psf = psf_of(psf) if isinstance(psf, ImageFile) else psf
    hold_back = checks.choice("hold_back", hold_back, (True, False))
    checked = None if psf is None else checked_psf(psf, has_depth)
    thorough = quality is not None or method not in NonLocal.method_names
    return Deblurring(Denoising(denoiser, sigma), checked, denoiser.strength, thorough, hold_back)


class Deblur(nn.Module):
    """`deblur` as a module, for tensors.

    Args:
        psf: The image of one point, as in `deblur`. None measures a mild blur in each image.
        sigma: The noise to assume when a call names none. None measures it.
        method: The denoiser that serves as the prior.
        quality: Its quality in the last two steps. None is "realtime".
        strength: Multiplies the noise level.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
        hold_back: Whether to deblur less if the PSF does not fit or noise is amplified, and to leave
            a measured blur that is no mild Gaussian. False deblurs in full.
        time_axis: The axis of a clip's frames.
        depth_axis: The axis of a volume's slices.
        band_axis: The axis of a cube's bands.

    >>> import torch
    >>> Deblur(torch.ones(3, 3), sigma=0.3)(torch.rand(2, 3, 32, 32)).shape
    torch.Size([2, 3, 32, 32])
    """

    hold_back = True  # for a module that release 0.3 pickled

    def __init__(
        self,
        psf: Any = None,
        sigma: Sigma = None,
        *,
        method: str | Denoiser = "auto",
        quality: Quality | None = None,
        strength: float = 1.0,
        grain: float = 0.0,
        chroma: float = 1.0,
        hold_back: bool = True,
        time_axis: int | None = None,
        depth_axis: int | None = None,
        band_axis: int | None = None,
    ) -> None:
        super().__init__()
        self.time_axis, self.depth_axis, self.band_axis = time_axis, depth_axis, band_axis
        StackAxis.one_of(time_axis, depth_axis, band_axis)
        task = deblurring(
            psf,
            sigma,
            method,
            quality,
            strength,
            depth_axis is not None,
            grain=grain,
            chroma=chroma,
            hold_back=hold_back,
        )
        # Plain attributes, not buffers, so that `half()` cannot round them.
        self.psf, self.sigma, self.strength = task.psf, task.sigma, task.strength
        self.denoiser, self._thorough = task.denoising.denoiser, task.thorough
        self.hold_back = task.hold_back

    if TYPE_CHECKING:

        def __call__(self, image: Tensor, sigma: Sigma = None) -> Tensor: ...

    def forward(self, image: Tensor, sigma: Sigma = None) -> Tensor:
        """Deblur.

        Args:
            image: `(H, W)` or `(..., C, H, W)`, of any real dtype, on any device.
            sigma: The noise in the image's units. None is the module's own.

        Returns:
            A tensor of the image's shape, dtype, device, scale and class, with no graph.
        """
        return outside_graphs(self._forward, type(self).__name__)(image, sigma)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Take `sigma` along when `to`, `cuda` or `cpu` moves the module."""
        vars(self)["sigma"] = moved_with_module(self.sigma, fn)
        return super()._apply(fn, recurse)

    def _forward(self, image: Tensor, sigma: Sigma) -> Tensor:
        if not isinstance(image, Tensor):
            as_batch(image)  # its error names the call that takes other kinds
        denoising = Denoising(self.denoiser, self.sigma if sigma is None else sigma)
        task = Deblurring(denoising, self.psf, self.strength, self._thorough, self.hold_back)
        axis = StackAxis.one_of(self.time_axis, self.depth_axis, self.band_axis)
        return run(task, ArraySource(image, axis=axis))
