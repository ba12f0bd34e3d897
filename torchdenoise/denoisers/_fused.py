"""Single-scale and multi-scale K-SVD, fused by joint sparse coding."""

from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor

from .. import _options
from ..noise._sigma import Sigma
from ..ops._filters import box_sum, mirror_pad
from ..ops._sparse_coding import code_image
from ._ksvd import KSVD, DictionaryOption
from ._multiscale import MultiScaleKSVD

# The residual that joint coding stops at, in sigmas a pixel.
_JOINT_ERROR = 0.09
# β falls from 1 towards _BUSY_BETA, and is half-way where the picture varies by this many sigmas.
_HALF_CONTRAST = 0.3
_BUSY_BETA = -0.4
_CONTRAST_WINDOW = 11


class FusedKSVD(MultiScaleKSVD):
    """Codes the results of `KSVD` and `MultiScaleKSVD` jointly, which keeps what they agree on
    (Sulam, Ophir and Elad, 2014).

    Args:
        beta: The two results count as 1 + β (multi-scale) and 1 - β, with β from -1 to 1. None
            sets it at each pixel from the noise relative to the contrast around it.

    The other options are those of `MultiScaleKSVD`.
    """

    _parts: ClassVar[tuple[str, ...]] = ("single", "bands")
    # Joint coding removes what noise is left, so both results may keep more detail.
    _error_scale: ClassVar[float] = 0.965

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        atoms: int | None = None,
        patch_size: int | None = None,
        iterations: int = 6,
        dictionary: DictionaryOption = None,
        levels: int | None = None,
        wavelet: str | None = None,
        shifts: int = 2,
        beta: float | None = None,
        strength: float = 1.0,
    ) -> None:
        super().__init__(
            sigma,
            atoms=atoms,
            patch_size=patch_size,
            iterations=iterations,
            dictionary=dictionary,
            levels=levels,
            wavelet=wavelet,
            shifts=shifts,
            strength=strength,
        )
        self.beta = None if beta is None else _options.number("beta", beta, -1, 1)

    def denoise_unit(self, image: Tensor) -> Tensor:
        planes = image.flatten(0, 1)
        (single, atoms), multi = self._single_scale(planes), self._multi_scale(planes)
        beta = _local_beta(multi) if self.beta is None else self.beta
        # Coding the stacked, weighted patches with one code is coding their weighted mean.
        mean = self._padded(single + (multi - single) * ((1 + beta) / 2))
        fused = code_image(
            mean, atoms, _JOINT_ERROR, centred=True, stride=max(self.patch_size // 4, 1)
        )
        return fused[:, : image.shape[2], : image.shape[3]].reshape(image.shape)

    def _training_bands(self, planes: Tensor, levels: int) -> Iterator[tuple[str, Tensor, bool]]:
        yield from KSVD._training_bands(self, planes, levels)
        yield from super()._training_bands(planes, levels)


def _local_beta(estimate: Tensor) -> Tensor:
    padded = mirror_pad(estimate, _CONTRAST_WINDOW // 2)
    mean, square = (
        box_sum(torch.stack((padded, padded.square())), _CONTRAST_WINDOW) / _CONTRAST_WINDOW**2
    )
    variance = (square - mean.square()).clamp(min=0)
    return _BUSY_BETA + (1 - _BUSY_BETA) / (1 + variance / _HALF_CONTRAST**2)
