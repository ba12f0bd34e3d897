"""The passes of `NonLocal` at each quality. scripts/tune_nonlocal.py fits their numbers."""

from typing import NamedTuple


class Search(NamedTuple):
    """The arguments of `match_patches`, on an image that is `scale` times smaller."""

    size: int
    members: int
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
    "fast": Recipe(4, (
        Pass(Search(8, 16, 6, 7, 1), 0.92, -0.09, None, 1.58, -0.06, -1.64, 0.6, 1.07, 1.35, 1.06, 0, 0),
        Pass(Search(6, 8, 5, 4, 1), 0.18, -0.58, 0.13, 0.21, 0, 0, 0.87, 1.38, 1.39, 1.03, 0, 0),
        Pass(Search(8, 12, 6, 5, 3), 0.3, 0.2, 0.05, 0.13, 0, 0, 0.73, 2.06, 1.24, 1.2, 0, 0.25),
    ), (
        Pass(Search(8, 16, 6, 7, 1), 0.66, -0.14, 0.01, 0.46, 0, 0, 0.43, 2.05, 1.08, 1.05, 0.16, 0),
        Pass(Search(8, 12, 6, 5, 3), 0.27, -0.32, -0.16, 0.36, 0, 0, -0.25, 2.52, 1.28, 1.22, 0.08, 20.9),
    )),
    "balanced": Recipe(3, (
        Pass(Search(11, 16, 6, 10, 1), 0.91, -0.09, None, 1.68, 0.49, -1.5, 2.62, 0.37, 1.02, 0.5, 0, 0),
        Pass(Search(8, 32, 5, 14, 1), 0.73, -0.12, None, 1.42, -0.05, -0.45, 2.52, 0.98, 1.07, 0.63, 0, 0),
        Pass(Search(7, 32, 5, 12, 1), 0.68, -0.02, -0.03, 0.25, -0.2, -0.45, 1.47, 1.2, 1.14, 1.44, 0, 0),
        Pass(Search(5, 24, 3, 8, 1), 0.25, -0.32, -0.02, 0.16, -0.62, 0.66, 1.36, 1.18, 1.14, 1.1, 0, 0),
        Pass(Search(8, 24, 4, 8, 3), 0.36, 0.59, -0.06, 0.33, 0, 0, -0.25, 1.76, 1.07, 1.56, 0, 3.3),
        Pass(Search(8, 16, 3, 6, 6), 0.51, -0.13, -0.09, 0.25, 0, 0, 0.37, 1.91, 1.15, 1.05, 0, 1.29),
    ), (
        Pass(Search(8, 32, 5, 14, 1), 1.08, 0.18, 0.14, 0.36, 0, 0, 1.21, 1.99, 1.19, 0.85, 0.07, 0),
        Pass(Search(7, 32, 5, 12, 1), 0.41, -0.28, -0.09, 0.25, 0, 0, 1.01, 2.59, 1.03, 1.14, 0.26, 0),
        Pass(Search(8, 24, 4, 8, 3), 0.44, -0.12, -0.12, 0.38, 0, 0, -1.69, 2.94, 1.07, 0.93, 0.05, 29.8),
    )),
    "best": Recipe(2, (
        Pass(Search(11, 16, 5, 12, 1), 0.93, -0.07, None, 1.76, 0.22, -0.88, 2.09, 1.79, 1.04, 0.49, 0, 0),
        Pass(Search(9, 32, 4, 20, 1), 0.8, -0.12, None, 1.45, 0.11, -0.77, 2.5, 1.75, 1.06, 0.6, 0, 0),
        Pass(Search(8, 32, 4, 16, 1), 0.76, -0.09, 0.04, 0.3, -0.1, -0.39, 1.65, 1.57, 1.11, 1.12, 0, 0),
        Pass(Search(7, 48, 4, 20, 1), 0.54, -0.14, None, 0.8, -0.08, -0.4, 2.74, 2.23, 1.07, 0.65, 0, 0),
        Pass(Search(6, 48, 4, 16, 1), 0.52, -0.14, 0.02, 0.21, -0.38, 0.13, 2.33, 1.54, 1.1, 1.41, 0, 0),
        Pass(Search(7, 48, 4, 20, 1), 0.43, -0.2, 0.05, 0.14, -0.24, -0.2, 1.34, 1.37, 1.15, 1.05, 0, 0),
        Pass(Search(5, 32, 2, 12, 1), 0.13, -0.28, 0.12, 0.12, -0.54, 1.06, 1.74, 0.97, 0.99, 1.22, 0, 0),
        Pass(Search(8, 24, 3, 8, 3), 0.36, 0.59, -0.06, 0.33, 0, 0, -0.25, 1.76, 1.07, 1.56, 0, 3.3),
        Pass(Search(8, 16, 3, 6, 6), 0.51, -0.13, -0.09, 0.25, 0, 0, 0.37, 1.91, 1.15, 1.05, 0, 1.29),
    ), (
        Pass(Search(9, 32, 4, 20, 1), 0.85, -0.04, 0.01, 0.36, 0, 0, 1.42, 1.64, 1.09, 0.22, 0.11, 0),
        Pass(Search(7, 48, 4, 20, 1), 0.76, -0.01, 0.02, 0.24, 0, 0, 1.21, 1.86, 1.08, 1.03, 0.15, 0),
        Pass(Search(6, 48, 4, 16, 1), 0.33, -0.3, -0.04, 0.2, 0, 0, 0.73, 1.81, 1.04, 1.14, 0.25, 0),
        Pass(Search(8, 24, 3, 8, 3), 0.54, -0.17, -0.01, 0.31, 0, 0, -1.45, 2.11, 1.03, 0.76, 0.09, 26.3),
    )),
}
# fmt: on
