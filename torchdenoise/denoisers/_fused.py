"""Single-scale and multi-scale K-SVD, fused by joint sparse coding (Sulam, Ophir and Elad, 2014).

The patches s and m of the two results share one code α in the single-scale dictionary D:

    minimise ‖α‖₀  subject to  (1 - β) ‖D α - s‖² + (1 + β) ‖D α - m‖² ≤ ε².
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from ..ops import code_image
from ..ops._filters import box_mean
from ._ksvd import KSVD
from ._multiscale import MultiScaleKSVD

# The residual that joint coding stops at, in sigmas a pixel.
_JOINT_ERROR = 0.09
# β falls from 1 as the local contrast rises, and is half-way where the contrast is 0.3 sigmas.
_HALF_CONTRAST = 0.3
# Tuned: β tends to this in texture, where the single-scale result is the better one.
_BUSY_BETA = -0.4
# The local contrast is measured in a window of this side.
_CONTRAST_WINDOW = 11


@dataclass(eq=False, repr=False, kw_only=True)
class FusedKSVD(MultiScaleKSVD):
    """Codes the results of `KSVD` and `MultiScaleKSVD` jointly, which keeps what they agree on.

    It follows Sulam, Ophir and Elad (2014).

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        atoms: The dictionary's size. None is that of `dictionary`, or 256.
        patch_size: The side of a patch in pixels. None is that of `dictionary`, or 8.
        iterations: Rounds of learning per image; 0 freezes the dictionary. An image or a band of
            under 128 x 128 pixels gets its share of them.
        dictionary: Where learning starts: a saved dictionary, or "dct". Also a `Dictionary`.
        levels: Wavelet levels. None is that of `dictionary`, or 1, 2 or 3 for a short side of up
            to 550 pixels, up to 1200, or more.
        wavelet: The wavelet's name. It is one of `ops.WAVELETS`; None is that of `dictionary`, or
            "meyer".
        shifts: How many shifted transforms are averaged, against ringing. They share their atoms.
        beta: The weight of the multi-scale result, from -1 to 1. It counts as 1 + β, and the
            other as 1 - β. None sets it at each pixel from the contrast around it.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    iterations: int = 6
    beta: float | None = None

    method_names = ("fused-ksvd",)
    _parts: ClassVar[tuple[str, ...]] = ("single", "bands")
    # Joint coding removes what noise is left, so both results may keep more detail.
    _error_scale: ClassVar[float] = 0.965

    def __post_init__(self) -> None:
        super().__post_init__()
        self.beta = None if self.beta is None else checks.number("beta", self.beta, -1, 1)

    def denoise_unit(self, image: Tensor) -> Tensor:
        planes = image.flatten(0, 1)
        # Step 1: denoise twice. Step 2: code the two results' patches with one code each.
        (single, atoms), multi = self._single_scale(planes), self._multi_scale(planes)
        beta = _local_beta(multi) if self.beta is None else self.beta
        # Coding the stacked, weighted patches with one code is coding their weighted mean.
        mean = self._padded(single + (multi - single) * ((1 + beta) / 2))
        fused = code_image(mean, atoms, _JOINT_ERROR, centred=True, stride=max(self._side // 4, 1))
        return fused[:, : image.shape[2], : image.shape[3]].reshape(image.shape)

    def _training_bands(self, planes: Tensor, levels: int) -> Iterator[tuple[str, Tensor, bool]]:
        yield from KSVD._training_bands(self, planes, levels)
        yield from super()._training_bands(planes, levels)


def _local_beta(estimate: Tensor) -> Tensor:
    mean, square = box_mean(torch.stack((estimate, estimate.square())), _CONTRAST_WINDOW)
    variance = (square - mean.square()).clamp(min=0)
    return _BUSY_BETA + (1 - _BUSY_BETA) / (1 + variance / _HALF_CONTRAST**2)
