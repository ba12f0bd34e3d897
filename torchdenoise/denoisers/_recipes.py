"""The passes of `NonLocal` at each quality. scripts/tune_nonlocal.py fits their numbers."""

from typing import NamedTuple


class Search(NamedTuple):
    """The arguments of `match_patches`, on an image that is `scale` times smaller."""

    size: int
    count: int
    stride: int
    radius: int
    scale: int = 1


class Pass(NamedTuple):
    """One pass, from the estimate x and the noisy image y.

    It filters z = x + `feedback` (y - x) + `momentum` (the last z - x), with the pilot
    x + `pilot_noise` (z - x), or z itself if that is None. It takes `gain` times the noise found
    from z, and moves x by `step` towards that. `ridge`, `square` and `cube` (the two of `sharpen`),
    `taper` and `trust` go to `filter_groups`. `guidance` weights the luminance in a pilot of
    chrominance, and `caution` holds a coarse pass back where the picture is not smooth.
    """

    search: Search
    feedback: float = 1.0
    momentum: float = 0.0
    pilot_noise: float | None = None
    ridge: float = 1.0
    square: float = 0.0
    cube: float = 0.0
    taper: float = 1.0
    trust: float = 0.5
    gain: float = 1.0
    step: float = 1.0
    guidance: float = 0.0
    caution: float = 0.0


class Recipe(NamedTuple):
    """The stride of the sliding DCT that gives the first estimate, and the passes that follow."""

    dct_stride: int
    luminance: tuple[Pass, ...]
    chrominance: tuple[Pass, ...]


# fmt: off
RECIPES = {
}
# fmt: on
