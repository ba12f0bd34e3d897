"""The recipes of `NonLocal`, and the passes that run them on images or stacks with unit noise.

A recipe lists the passes of one quality. The script tune_nonlocal.py fits their parameters.
"""

import functools
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core._memory import chunks
from .._core._shipped import DATA_FOLDER
from .._core._tensors import concatenated
from ..ops import dct_matrix, filter_groups, match_patches, mirror_pad, sliding_dct
from ..ops._filters import box_mean, box_sum, enlarge, reduce
from ..ops._groups import BLOCK_SPAN
from ._network import shrink_image, shrink_volume

RECIPES_FILE = DATA_FOLDER / "recipes.json"

# Without a network, the first estimate is a sliding DCT on patches of this side.
_DCT_SIZE = 8
# In a stack, those patches are 4 frames deep.
_DCT_DEPTH = 4
# Patches are matched with this fraction of the noise put back. An estimate alone favours patches that
# share its errors.
MATCHED_NOISE = 0.2
# A blend measures local energies in a window of this side.
_LOCAL_WINDOW = 7
# Lower energies, in units of the noise's variance, are all alike to a blend.
_FAINT_ENERGY = 0.003
# So are higher ones than this.
_STRONG_ENERGY = 10.0
# Tuned: the passes assume white noise, so after a network that knows better they count only in part.
_TRUST_IN_PASSES = 0.3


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
    """Load the recipes.

    Their names are a quality, then ", time" or ", depth" for a stack, then ", unlearned".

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


def run_passes(
    recipe: Recipe, image: Tensor, start: Tensor | None = None, support: Tensor | None = None
) -> Tensor:
    """Denoise by a recipe. `start` is its first estimate, if at hand, which rests on `support` frames."""
    start = first_estimate(recipe, image) if start is None else start
    if recipe.across is not None:
        turns = recipe.across.turns
        better = _as_volume(image, turns) if turns else _across_slices(recipe, image)
        start = blend_estimates(recipe.across.blend, image, start, better)
    if not recipe.luminance:
        return start
    groups: dict[Search, Tensor] = {}
    luminance = refine(recipe.luminance, image[:, :1], start[:, :1], groups)
    if recipe.blend is not None:
        luminance = blend_estimates(recipe.blend, image[:, :1], start[:, :1], luminance, support)
    if image.shape[1] == 1:
        return luminance
    chrominance = refine(recipe.chrominance, image[:, 1:], start[:, 1:], groups, luminance)
    return torch.cat((luminance, chrominance), 1)


def refine_learned(
    recipe: Recipe, image: Tensor, network: Callable[[Tensor], Tensor], turns: int
) -> Tensor:
    """Denoise by a recipe whose first estimate comes from a network that has learned this noise."""
    start = _mean_of_turns(network, image, turns)
    return start.lerp(run_passes(recipe, image, start), _TRUST_IN_PASSES)


def frame_by_frame(denoise: Callable[[Tensor], Tensor], stack: Tensor) -> Tensor:
    """Apply a function of images to the frames of a stack, in batches within the memory budget."""
    frames = stack.transpose(1, 2).flatten(0, 1)
    runs = chunks(len(frames), 2 * frames[0].numel(), frames.device)
    results = torch.cat([denoise(frames[run]) for run in runs])
    return results.unflatten(0, (len(stack), -1)).transpose(1, 2)


def first_estimate(recipe: Recipe, image: Tensor) -> Tensor:
    if image.ndim == 5:
        return frame_by_frame(lambda frames: first_estimate(recipe, frames), image)
    if recipe.base:
        return run_passes(recipe.base, image)
    height, width = image.shape[2:]
    if not recipe.shrinkage_turns:
        padded = mirror_pad(image, 0, (max(_DCT_SIZE - height, 0), max(_DCT_SIZE - width, 0)))
        return sliding_dct(padded, _DCT_SIZE, recipe.dct_stride)[..., :height, :width]
    denoise = functools.partial(shrink_image, depth=recipe.cascade)
    return _mean_of_turns(denoise, image, recipe.shrinkage_turns)


def _mean_of_turns(denoise: Callable[[Tensor], Tensor], image: Tensor, count: int) -> Tensor:
    total = denoise(image)
    for turns in range(1, count):
        total += denoise(image.rot90(turns, (-2, -1))).rot90(-turns, (-2, -1))
    return total / count if count > 1 else total


def _as_volume(stack: Tensor, turns: int) -> Tensor:
    return _mean_of_turns(shrink_volume, stack.flatten(0, 1)[:, None], turns).reshape_as(stack)


def _across_slices(recipe: Recipe, stack: Tensor) -> Tensor:
    """Denoise in a DCT along the depth, which keeps the noise white and the picture sparse."""
    slices = stack.shape[2]
    depth = min(_DCT_DEPTH, slices)
    steps = torch.arange(depth, device=stack.device)
    starts = torch.arange(0, slices - depth + depth // 2, depth // 2, device=stack.device)
    members = (starts.clamp(max=slices - depth)[:, None] + steps).flatten()
    cosines = dct_matrix(depth, stack)

    def transformed(matrix: Tensor, slabs: Tensor) -> Tensor:
        return (matrix @ slabs.flatten(3).unflatten(2, (-1, depth))).view_as(slabs)

    components = first_estimate(recipe, transformed(cosines, stack.index_select(2, members)))
    window = ((steps + 0.5).to(stack.dtype) * (math.pi / depth)).sin()
    slabs = transformed(window[:, None] * cosines.T, components)
    weights = window.new_zeros(slices).index_add_(0, members, window.repeat(len(starts)))
    return torch.zeros_like(stack).index_add_(2, members, slabs) / weights[:, None, None]


def refine(
    passes: tuple[Pass, ...],
    noisy: Tensor,
    estimate: Tensor,
    groups: dict[Search, Tensor],
    guide: Tensor | None = None,
) -> Tensor:
    """Run passes on an `estimate`. `groups` keeps each search's result, for any pass that repeats it."""
    last_input = noisy
    for each in passes:
        if (search := _fitted_search(each.search, noisy)) is None:
            continue
        # Before the first pass at full scale, the last input is the noisy image.
        given = torch.lerp(estimate, noisy, each.feedback + each.momentum * (last_input is noisy))
        if last_input is not noisy:
            given = _plus(given, each.momentum, last_input - estimate)
        current, data = _reduced(estimate, search.scale), _reduced(given, search.scale)
        if search not in groups:
            beside = [] if guide is None else [_reduced(guide, search.scale)]
            matched = _reduced(torch.lerp(estimate, noisy, MATCHED_NOISE), search.scale)
            groups[search] = _match(concatenated([*beside, matched], 1).detach(), search)
        pilot = None
        if each.pilot_noise is not None:
            pilot = torch.lerp(current, data, each.pilot_noise)
            if guide is not None and each.guidance:
                pilot = torch.cat((pilot, each.guidance * _reduced(guide, search.scale)), 1)
        filtered = filter_groups(
            data,
            groups[search],
            search.size,
            each.ridge,
            pilot,
            sharpen=(each.square, each.cube),
            taper=each.taper,
            trust=each.trust,
            depth=search.depth,
        )
        target = torch.lerp(data, filtered, each.gain)
        if search.scale == 1:
            last_input, new = given, torch.lerp(estimate, target, each.step)
        else:
            change = (target - current) / (1 + contrast(current) * each.detail_penalty)
            change = enlarge(change.flatten(1, -3), search.scale, noisy.shape[-2:]).view_as(noisy)
            new = _plus(estimate, each.step, change)
        estimate = new if each.blend is None else blend_estimates(each.blend, noisy, estimate, new)
    return estimate


def _plus(base: Tensor, weight: Tensor | float, values: Tensor) -> Tensor:
    """Return base + weight * values, in one op unless the weight is a tensor that is being tuned."""
    if isinstance(weight, Tensor):
        return base + weight * values
    return base.add(values, alpha=weight)


def _reduced(image: Tensor, scale: int) -> Tensor:
    """Reduce an image's height and width. A stack keeps its depth."""
    if scale == 1:
        return image
    return reduce(image.flatten(1, -3), scale).unflatten(1, image.shape[1:-2])


def _fitted_search(search: Search, noisy: Tensor) -> Search | None:
    """Limit a search to the stack's depth. It is None if too few patches exist to fill a group."""
    frames = noisy.shape[2] if noisy.ndim == 5 else 1
    depth = min(search.depth, frames)
    rows, columns = (side // search.scale - search.size + 1 for side in noisy.shape[-2:])
    if min(rows, columns) < 1 or rows * columns < 2 * search.members:
        return None
    return search._replace(depth=depth, frame_stride=min(search.frame_stride, depth))


def _match(guide: Tensor, search: Search) -> Tensor:
    frames = search.depth, search.frame_stride, search.reach
    return match_patches(
        guide,
        size=search.size,
        count=search.members,
        stride=search.stride,
        radius=search.radius,
        frames=frames,
        coarse=search.coarse,
        block=search.block,
    )


def blend_estimates(
    blend: Blend, noisy: Tensor, old: Tensor, new: Tensor, support: Tensor | None = None
) -> Tensor:
    """Blend two estimates by a logistic weight.

    Groups do better on repeated structure, and worse where they match badly.
    """
    difference = box_mean((new - old).square(), _LOCAL_WINDOW).clamp(max=_STRONG_ENERGY)
    detail = contrast(old).clamp(max=_STRONG_ENERGY)
    odds = blend.bias + blend.by_difference * (difference / _FAINT_ENERGY).log1p()
    odds = _plus(odds, blend.by_detail, (detail / _FAINT_ENERGY).log1p())
    if blend.by_residual:
        more = box_mean((noisy - new).square() - (noisy - old).square(), _LOCAL_WINDOW)
        odds = odds + blend.by_residual * more.clamp(-1, 1)
    if blend.by_change:
        steps = old.diff(dim=2).square()
        change = torch.cat((steps[:, :, :1], steps), 2) + torch.cat((steps, steps[:, :, -1:]), 2)
        change = box_mean(change, _LOCAL_WINDOW).clamp(max=_STRONG_ENERGY)
        odds = odds + blend.by_change * (change / _FAINT_ENERGY).log1p()
    if support is not None:
        odds = odds + blend.by_support * support.log()
    return torch.lerp(old, new, odds.sigmoid())


def contrast(image: Tensor) -> Tensor:
    """Measure the mean squared second difference around each pixel, which is 0 on a ramp."""
    padded = mirror_pad(image, _LOCAL_WINDOW // 2 + 1)
    bends = padded[..., 1:-1, 1:-1] - box_sum(padded, 3, divisor=9)
    return box_sum(bends.square(), _LOCAL_WINDOW, divisor=_LOCAL_WINDOW**2)
