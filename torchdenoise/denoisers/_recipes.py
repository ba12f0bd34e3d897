"""The passes of `NonLocal` at each quality. scripts/tune_nonlocal.py fits and writes their parameters."""

import functools
import json
from typing import Any, NamedTuple

from .._core._shipped import DATA_FOLDER
from ..ops._groups import BLOCK_SPAN

RECIPES_FILE = DATA_FOLDER / "recipes.json"


class Search(NamedTuple):
    """The arguments of `match_patches`, on an image that is `scale` times smaller.

    In a stack, patches are `depth` frames deep, and the search reaches `reach` frames.
    """

    size: int
    members: int
    stride: int
    radius: int
    scale: int = 1
    coarse: bool = False
    depth: int = 1
    frame_stride: int = 1
    reach: int = 0
    block: int = BLOCK_SPAN


class Blend(NamedTuple):
    """The log odds of trusting a new estimate over an old one, at each pixel.

    They are `bias`, plus `by_difference` times the log of the local energy by which the two differ,
    plus `by_detail` times that of the old one's finest detail, plus `by_residual` times how much
    more energy the new one has removed, plus `by_change` times the log of the energy by which the old
    one changes from frame to frame, plus `by_support` times the log of how many frames it rests on.
    """

    bias: float
    by_difference: float
    by_detail: float
    by_residual: float = 0.0
    by_change: float = 0.0
    by_support: float = 0.0


class Pass(NamedTuple):
    """One pass, from the estimate x and the noisy image y.

    It filters z = x + `feedback` (y - x) + `momentum` (the last z - x), with the pilot
    x + `pilot_noise` (z - x), or z itself if that is None. It takes `gain` times the noise found
    from z, and moves x by `step` towards that. `ridge`, `square` and `cube` (the two of `sharpen`),
    `taper` and `trust` go to `filter_groups`. `guidance` weights the luminance in a pilot of
    chrominance, and `detail_penalty` holds a coarse pass back where the picture is not smooth. A `blend`
    keeps the old estimate where the pass has failed, as in a stack whose frames do not match.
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
    detail_penalty: float = 0.0
    blend: Blend | None = None


class Across(NamedTuple):
    """A first estimate that sees across slices, and its `blend` with the one that does not.

    It is the mean of `Shrinkage` for volumes on `turns` turned copies. With none, the cosine
    components of every few slices are denoised as images.
    """

    blend: Blend
    turns: int = 0


class Fusion(NamedTuple):
    """The mean of each frame with those within `reach`, which is denoised and enters by a `blend`.

    A frame's weight falls to a quarter where its estimate differs by the energy `tolerance`. At the
    energy `doubt`, half of that difference is taken out of it. `level` multiplies the mean's noise.
    """

    reach: int
    tolerance: float
    doubt: float
    level: float
    blend: Blend


class Recipe(NamedTuple):
    """A first estimate, the passes that refine it, and how the two are blended at the end.

    The first estimate is the mean of a `cascade` of `Shrinkage` on `shrinkage_turns` turned copies
    of the image. With none, it is a sliding DCT of `dct_stride`. With a `base`, it is that
    recipe's result instead. In a volume, `across` improves it. In a clip, a `fusion` comes last.
    """

    shrinkage_turns: int = 0
    cascade: str = "whole"
    dct_stride: int = 0
    base: "Recipe | None" = None
    across: Across | None = None
    luminance: tuple[Pass, ...] = ()
    chrominance: tuple[Pass, ...] = ()
    blend: Blend | None = None
    fusion: Fusion | None = None


@functools.cache
def recipes() -> dict[str, Recipe]:
    """By quality, followed by ", time" or ", depth" for a stack, and then by ", unlearned".

    The luminance passes of "bands" filter a cube's components together, at every quality.
    """
    return {name: _recipe(x) for name, x in json.loads(RECIPES_FILE.read_text("utf-8")).items()}


def _recipe(fields: dict[str, Any]) -> Recipe:
    for part in ("luminance", "chrominance"):
        rows = (row | {"search": Search(**row["search"])} for row in fields.get(part, ()))
        fields[part] = tuple(Pass(**_with_blend(row)) for row in rows)
    for part, kind in (("across", Across), ("fusion", Fusion)):
        if part in fields:
            fields[part] = kind(**_with_blend(fields[part]))
    return Recipe(**_with_blend(fields))


def _with_blend(fields: dict[str, Any]) -> dict[str, Any]:
    return fields | {"blend": fields.get("blend") and Blend(**fields["blend"])}
