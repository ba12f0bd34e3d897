"""K-SVD in every band of a wavelet transform. Equation numbers are Sulam, Ophir and Elad's (2014).

With W the orthogonal transform, each band b gets a dictionary of its own (Eq. 3 to 5):

    x = Wᵀ [KSVD((W y)_b)]_b.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from .._core import checks
from ..ops import WAVELETS, inverse_wavelet_transform, mirror_pad, wavelet_transform
from ._ksvd import KSVD

# Tuned: coding the finest bands stops at this residual, in sigmas.
_FINEST_ERROR = 1.13
# Tuned: coarser bands hold more signal, so less may be dropped.
_COARSE_ERROR = 1.09
# Tuned: the approximation holds most.
_APPROXIMATION_ERROR = 1.07
# A short side above each of these adds a level: smaller bands have too few patches to learn from.
_SIDES_FOR_A_LEVEL = (550, 1200)
# More levels are taken for a typing error.
_MOST_LEVELS = 6
# So are more shifts.
_MOST_SHIFTS = 256


@dataclass(eq=False, repr=False, kw_only=True)
class MultiScaleKSVD(KSVD):
    """K-SVD with a dictionary for each wavelet band (Sulam, Ophir and Elad, 2014).

    Its large atoms keep skies smooth. On small, busy images `KSVD` is better, and `FusedKSVD` has the
    gains of both.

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
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    iterations: int = 4
    levels: int | None = None
    wavelet: str | None = None
    shifts: int = 2

    method_names = ("multiscale-ksvd",)
    _parts: ClassVar[tuple[str, ...]] = ("bands",)

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = self._agreed("levels", None)
        self.levels = None if levels is None else checks.integer("levels", levels, 1, _MOST_LEVELS)
        self.wavelet = checks.choice("wavelet", self._agreed("wavelet", "meyer"), WAVELETS)
        self.shifts = checks.integer("shifts", self.shifts, 1, _MOST_SHIFTS)

    def denoise_unit(self, image: Tensor) -> Tensor:
        return self._multi_scale(image.flatten(0, 1)).reshape(image.shape)

    def _multi_scale(self, planes: Tensor) -> Tensor:
        levels, (height, width) = self._levels(planes), planes.shape[1:]
        parts = ["approximation", *map(str, range(levels))]
        errors = [_APPROXIMATION_ERROR, _FINEST_ERROR] + [_COARSE_ERROR] * (levels - 1)
        atoms = [self._start(part, planes) for part in parts]
        total = planes.new_zeros(planes.shape)
        for shift in range(self.shifts):
            # Eq. 3: the dictionaries describe the wavelet coefficients of the image.
            margin = 2 ** (levels + 2) + shift
            bands = self._bands(planes, levels, margin)
            # Eq. 4 and 5: each band is denoised by itself, with atoms of its own.
            for index, band in enumerate(bands):
                coded, atoms[index] = self._code(
                    band.flatten(0, 1), atoms[index], errors[index], index == 0, learn=shift == 0
                )
                bands[index] = coded.reshape(band.shape)
            restored = inverse_wavelet_transform(bands[0][:, 0], bands[1:], str(self.wavelet))
            total += restored.narrow(1, margin, height).narrow(2, margin, width)
        return total / self.shifts

    def _bands(self, planes: Tensor, levels: int, margin: int) -> list[Tensor]:
        # The transform is periodic, and would ring where opposite borders meet.
        approximation, details = wavelet_transform(
            mirror_pad(planes, margin), levels, str(self.wavelet)
        )
        return [approximation[:, None], *details]

    def _levels(self, planes: Tensor) -> int:
        side = min(planes.shape[1:])
        return self.levels or 1 + sum(side > least for least in _SIDES_FOR_A_LEVEL)

    def _training_bands(self, planes: Tensor, levels: int) -> Iterator[tuple[str, Tensor, bool]]:
        approximation, *details = self._bands(planes, levels, 2 ** (levels + 2))
        yield "approximation", approximation, True
        for level, detail in enumerate(details):
            yield str(level), detail, False
