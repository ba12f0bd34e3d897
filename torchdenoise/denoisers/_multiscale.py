"""K-SVD in every band of a wavelet transform."""

from collections.abc import Iterator
from typing import ClassVar

from torch import Tensor

from .. import _options
from ..noise._sigma import Sigma
from ..ops._filters import mirror_pad
from ..ops._wavelets import WAVELETS, inverse_wavelet_transform, wavelet_transform
from ._ksvd import KSVD, DictionaryOption

# The residual to stop at, in sigmas. Coarse bands hold more signal, so less may be dropped.
_FINEST_ERROR = 1.13
_COARSE_ERROR = 1.09
_APPROXIMATION_ERROR = 1.07


class MultiScaleKSVD(KSVD):
    """K-SVD with a dictionary per wavelet band, whose large atoms keep skies smooth (Sulam, Ophir
    and Elad, 2014). On small, busy images `KSVD` is better, and `FusedKSVD` has the gains of both.

    Args:
        levels: Wavelet levels. None is that of `dictionary`, or 1, 2 or 3 for a short side of up
            to 550, up to 1200, or more.
        wavelet: One of `ops.WAVELETS`. None is that of `dictionary`, or "meyer".
        shifts: How many shifted transforms are averaged, against ringing. They share their atoms.

    The other options are those of `KSVD`.
    """

    _parts: ClassVar[tuple[str, ...]] = ("bands",)

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        atoms: int | None = None,
        patch_size: int | None = None,
        iterations: int = 4,
        dictionary: DictionaryOption = None,
        levels: int | None = None,
        wavelet: str | None = None,
        shifts: int = 2,
        strength: float = 1.0,
    ) -> None:
        super().__init__(
            sigma,
            atoms=atoms,
            patch_size=patch_size,
            iterations=iterations,
            dictionary=dictionary,
            strength=strength,
        )
        levels = self._agreed("levels", levels, None)
        self.levels = None if levels is None else _options.integer("levels", levels, 1, 6)
        self.wavelet = _options.choice(
            "wavelet", self._agreed("wavelet", wavelet, "meyer"), WAVELETS
        )
        self.shifts = _options.integer("shifts", shifts)

    def denoise_unit(self, image: Tensor) -> Tensor:
        return self._multi_scale(image.flatten(0, 1)).reshape(image.shape)

    def _multi_scale(self, planes: Tensor) -> Tensor:
        levels, (height, width) = self._levels(planes), planes.shape[1:]
        parts = ["approximation", *map(str, range(levels))]
        errors = [_APPROXIMATION_ERROR, _FINEST_ERROR] + [_COARSE_ERROR] * (levels - 1)
        atoms = [self._start(part, planes) for part in parts]
        total = planes.new_zeros(planes.shape)
        for shift in range(self.shifts):
            margin = 2 ** (levels + 2) + shift
            bands = self._bands(planes, levels, margin)
            for index, band in enumerate(bands):
                coded, atoms[index] = self._code(
                    band.flatten(0, 1), atoms[index], errors[index], index == 0, learn=shift == 0
                )
                bands[index] = coded.reshape(band.shape)
            restored = inverse_wavelet_transform(bands[0][:, 0], bands[1:], self.wavelet)
            total += restored.narrow(1, margin, height).narrow(2, margin, width)
        return total / self.shifts

    def _bands(self, planes: Tensor, levels: int, margin: int) -> list[Tensor]:
        # The transform is periodic, and would ring where opposite borders meet.
        approximation, details = wavelet_transform(mirror_pad(planes, margin), levels, self.wavelet)
        return [approximation[:, None], *details]

    def _levels(self, planes: Tensor) -> int:
        side = min(planes.shape[1:])
        return self.levels or 1 + (side > 550) + (side > 1200)

    def _training_bands(self, planes: Tensor, levels: int) -> Iterator[tuple[str, Tensor, bool]]:
        approximation, *details = self._bands(planes, levels, 2 ** (levels + 2))
        yield "approximation", approximation, True
        for level, detail in enumerate(details):
            yield str(level), detail, False
