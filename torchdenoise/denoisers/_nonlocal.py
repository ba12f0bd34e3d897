"""Non-local denoising by ridge regression on groups of similar patches.

Y holds a patch of n pixels and its k - 1 nearest neighbours as rows, and X the same patches of a pilot
estimate. At unit noise, the linear combinations Θ Y with the least expected error are

    Θ = argmin ‖Θ X - X‖² + n ‖Θ‖² = I - (I + X Xᵀ / n)⁻¹.

Overlapping estimates are averaged, weighted by their inverse variance. That is the second step of
NL-Ridge (Herbreteau and Kervrann, 2022). As in LIChI (Herbreteau and Kervrann, 2024), the step is
iterated, and each result is the next pilot. Our first pilot is `Shrinkage`.
"""

from typing import Any, Literal, TypeAlias, get_args

from torch import Tensor

from .._core import checks
from .._core._messages import about
from .._run._arrays import StackAxis
from ..noise._normalisation import MILD_WHITENING, USUAL_WHITENING, Whitening
from ..noise._sigma import Sigma
from ._base import Denoiser
from ._passes import Recipe, recipes, refine_learned, run_passes
from ._shrinkage import ExportableDenoiser
from ._stacks import denoise_bands, denoise_clip, denoise_volume, restore_outliers
from ._weights import WeightsOption, check_weights

Quality: TypeAlias = Literal["realtime", "fast", "balanced", "best"]
QUALITIES: tuple[Quality, ...] = get_args(Quality)
# With learned weights, the first estimate is the mean over this number of turned copies.
_LEARNED_TURNS = {"fast": 2, "balanced": 4, "best": 4}


class NonLocal(ExportableDenoiser):
    """Groups each patch with its nearest neighbours and learns a linear filter for each group.

    `Shrinkage` gives a first estimate, and passes on patches of several sizes refine it. Chrominance
    follows the groups and the structure of the luminance. With one of the three axes named, the
    images along it are denoised together; what remains without it is read as an image is.

    Args:
        sigma: The noise to assume when a call names none, in the image's units. None measures it.
        quality: "realtime", "fast", "balanced" or "best". The first is `Shrinkage` alone, for data
            loaders, and the last takes several times as long for a tenth of a dB.
        learned: Whether to start from `Shrinkage`, a network that was trained on other images. Without
            it, a sliding DCT and more passes take its place, which is slower and a little worse.
        weights: Weights that were learned from your own pairs, or their file. They give the first
            estimate of single images. None is the shipped ones.
        time_axis: The axis of a video's or a burst's frames.
        depth_axis: The axis of a volume's slices.
        band_axis: The axis of a multispectral image's bands.
        strength: Multiplies the noise level; 0 returns the input.
        grain: The fraction of the removed luminance that is put back, from 0 to 1.
        chroma: Multiplies the level of the colour noise alone; 0 leaves the colours.
    """

    method_names = ("nonlocal", "auto")
    _takes_stacks = True
    # Modules that were saved by release 0.1 lack these options, and get these defaults.
    learned = True
    time_axis: int | None = None
    depth_axis: int | None = None
    band_axis: int | None = None

    def __init__(
        self,
        sigma: Sigma = None,
        *,
        quality: Quality = "balanced",
        learned: bool = True,
        weights: WeightsOption = None,
        time_axis: int | None = None,
        depth_axis: int | None = None,
        band_axis: int | None = None,
        strength: float = 1.0,
        grain: float = 0.0,
        chroma: float = 1.0,
    ) -> None:
        super().__init__(sigma, strength=strength, grain=grain, chroma=chroma)
        self.quality = checks.choice("quality", quality, QUALITIES)
        self.learned = checks.choice("learned", learned, (True, False))
        self.time_axis, self.depth_axis, self.band_axis = time_axis, depth_axis, band_axis
        if quality == "realtime" and not learned:
            raise ValueError(
                about("quality", "is 'realtime', which is all learned; pass 'fast' instead.")
            )
        self.weights = check_weights(weights)
        if weights is not None and not learned:
            raise ValueError(
                about("weights", "is a network's, but learned is off; leave out either.")
            )
        StackAxis.one_of(time_axis, depth_axis, band_axis)

    @property
    def _stack_axis(self) -> StackAxis | None:
        return StackAxis.one_of(self.time_axis, self.depth_axis, self.band_axis)

    @property
    def _is_shrinkage_alone(self) -> bool:
        axes = (self.time_axis, self.depth_axis, self.band_axis)
        # The base class sets `sigma`, and asks this, before there is a quality.
        return getattr(self, "quality", None) == "realtime" and all(axis is None for axis in axes)

    @property
    def _whitening(self) -> Whitening:
        # Learned weights expect what they were trained on.
        is_mild = self.quality == "realtime" or self.weights is not None
        return MILD_WHITENING if is_mild else USUAL_WHITENING

    @property
    def _recipe(self) -> Recipe:
        return recipes()[self.quality + ("" if self.learned else ", unlearned")]

    def denoise_unit(self, image: Tensor) -> Tensor:
        if self.quality == "realtime":  # A graph could not read the file of recipes.
            return self._shrink(image)
        if self.weights is not None:
            return refine_learned(self._recipe, image, self._shrink, _LEARNED_TURNS[self.quality])
        return run_passes(self._recipe, image)

    def _quick(self) -> Denoiser:
        quick: Any = super()._quick()
        quick.quality = "realtime" if self.learned else "fast"
        return quick

    def _denoise_stack(self, stack: Tensor, stack_type: str) -> Tensor:
        if stack_type == "band":
            together = Recipe() if self.quality == "realtime" else recipes()["bands"]
            estimate = denoise_bands(self._recipe, together, stack)
        elif self.quality == "realtime" and stack_type == "depth":
            together = recipes()["fast, depth"]._replace(luminance=(), chrominance=())
            estimate = denoise_volume(self._recipe, together, stack)
        elif self.quality == "realtime":
            estimate = denoise_clip(self._recipe, self._recipe, stack)
        elif stack_type == "time":
            estimate = denoise_clip(self._recipe, recipes()[f"{self.quality}, time"], stack)
        else:
            # A clip's passes suit either first estimate. A volume's two differ too much for that.
            name = f"{self.quality}, depth{'' if self.learned else ', unlearned'}"
            estimate = denoise_volume(self._recipe, recipes()[name], stack)
        return restore_outliers(stack, estimate, along_depth=stack_type == "band")
