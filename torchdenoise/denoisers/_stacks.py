"""Denoising the frames, slices or bands of a stack `(B, C, D, H, W)` together, at unit noise.

Clips and volumes take the passes of `NonLocal` across frames, unless their frames have too little in
common. The spectra of a cube lie close to a subspace of few dimensions. With E its orthonormal basis
and f a denoiser of images, the estimate is

    X = Eᵀ f(E Y).

That is FastHyDe (Zhuang and Bioucas-Dias, 2018). We also refit E on the denoised components, and filter
the first few together.

Last, outliers of the residual are put back. A spike, a lesion or a spectral line shows in only one
frame or band, so denoising across the stack removes it.
"""

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops import dct_matrix, match_patches
from ..ops._filters import box_mean, box_sum, reduce, zero_pad_axis
from ..ops._linalg import eigh, where_decomposed
from ._passes import (
    MATCHED_NOISE,
    Recipe,
    contrast,
    first_estimate,
    frame_by_frame,
    refine,
    run_passes,
)
from ._video import Lifted, common_shifts, denoise_lifted, fuse_along_flow, shifted

# Frames whose noise is correlated by more than this are denoised apart, as it would pass for signal.
# Interpolated slices and repeated frames have such noise.
_SHARED_NOISE = 0.3
# Grouping across frames pays only if this fraction of detailed patches match best in the next one.
_FEWEST_MATCHES = 0.07
# That test uses patches of this side.
_PATCH = 8
# It searches this far, in pixels.
_RADIUS = 6
# A patch counts in full from this contrast, in units of the noise's variance.
_DETAILED = 0.05
# Deep patches are useless if frames differ 4 times more than neighbouring pixels do.
_LARGEST_ANISOTROPY = 4.0
# The energy by which the first estimates of two equal frames differ.
_OWN_CHANGE = 0.3
# Slices whose detail has a lower correlation are better denoised alone.
_LEAST_CORRELATION = 0.3
# A DCT across slices needs a higher one, as only the network was trained on thick slices.
_LEAST_UNLEARNED_CORRELATION = 0.5
# Detail is a slice less its mean in a window of this side.
_DETAIL_WINDOW = 7
# It is compressed to this height, in sigmas, as strong edges survive either way.
_DETAIL_HEIGHT = 0.5
# A volume with less detail than this counts as empty.
_EMPTY_ENERGY = 0.001
# The change from frame to frame is measured in a window of this side.
_CHANGE_WINDOW = 7
# An estimate whose change has less energy than this is still.
_LEAST_CHANGE = 0.002

# The bands' covariance is taken on sums of 2 x 2 pixels, where faint components stand out more.
_COVARIANCE_SCALE = 2
# Bands whose principal components are not this much more compact than they are have little in common.
_LEAST_CODING_GAIN = 1.25
# A component with less signal than this, in units of the noise's variance, gets no passes of its own.
_FAINT_COMPONENT = 0.5
# The subspace keeps 2 more components than stand out from the noise.
_FAINT_EXTRAS = 2
# Only the first 9 components gain from the guidance of the first.
_MOST_GUIDED = 9
# Only the first 5 gain from sharing their filters.
_JOINT_COMPONENTS = 5
# A spectrum keeps its first direction where its component has less variance than this.
_REGRESSION_RIDGE = 0.002
# A spectrum's cosine coefficients are shrunk by their energy over 7 neighbours.
_SPECTRAL_WINDOW = 7
# Tuned: the threshold of that shrinkage, relative to the noise.
_SPECTRAL_THRESHOLD = 1.3

# A residual starts to count as an outlier at 4.7 of its own sigmas, which noise exceeds once in 400,000
# times. It counts in full one sigma further on.
_SUSPECT = 4.7
# Outliers are also sought in sums over squares of this side.
_SPOT = 3
# In a cube, they are sought in sums over 3 bands too.
_LINE = 3
# Faint, wide outliers are sought in sums over squares of these sides.
_PATCHES = (5, 9)
# Neighbouring wide sums share their noise, so they exceed a threshold less often, and theirs is lower.
_SUSPECT_PATCH = 4.2


def denoise_clip(single: Recipe, together: Recipe, stack: Tensor) -> Tensor:
    """Align the frames, filter them along time, and refine them by any passes of `together`."""
    if stack.shape[2] == 1:
        return _denoise_per_frame(single, stack)
    shifts = common_shifts(stack)
    aligned, together = shifted(stack, shifts), _with_base(single, together)
    lifted = estimate_by_lifting(together, aligned, shifts)
    start = lifted.estimate
    if not together.luminance:
        return shifted(start, -shifts)
    # A clip's frames may differ by a motion that the search follows.
    apart = _are_far_apart(start[:, 0]) & _are_unrelated(aligned[:, :1], start[:, :1])
    apart |= _share_their_noise(aligned[:, 0] - start[:, 0])
    return _denoise_jointly_or_per_frame(
        apart, single, stack, lambda: refined(together, aligned, lifted, shifts)
    )


def estimate_by_lifting(recipe: Recipe, stack: Tensor, shifts: Tensor) -> Lifted:
    return denoise_lifted(functools.partial(first_estimate, recipe), stack, shifts)


def refined(recipe: Recipe, aligned: Tensor, lifted: Lifted, shifts: Tensor) -> Tensor:
    """Run the passes and the fusion on aligned frames, and shift the frames back to their places."""
    start, support = lifted.estimate, lifted.support()
    # Where nothing changes, the lifted estimate holds all frames, and a group only some of them.
    change = box_mean(start[:, :1].diff(dim=2).square(), _CHANGE_WINDOW).mean(2, keepdim=True)
    share = (change / _LEAST_CHANGE - 1).clamp(0, 1).expand_as(support)
    grouped = run_passes(recipe, aligned, start, support)
    stack, start, grouped, support, share = (
        shifted(each, -shifts) for each in (aligned, start, grouped, support, share)
    )
    return torch.lerp(start, fuse_along_flow(recipe, stack, grouped, shifts, support), share)


def denoise_volume(single: Recipe, together: Recipe, stack: Tensor) -> Tensor:
    """Denoise by the recipe `together`, or slice by slice by the `single` one if that is better."""
    if stack.shape[2] == 1:
        return _denoise_per_frame(single, stack)
    together = _with_base(single, together)
    start = first_estimate(together, stack)
    is_learned = together.across is not None and together.across.turns > 0
    least = _LEAST_CORRELATION if is_learned else _LEAST_UNLEARNED_CORRELATION
    apart = _share_little_detail(start[:, 0], least) | _share_their_noise(stack[:, 0] - start[:, 0])
    return _denoise_jointly_or_per_frame(
        apart, single, stack, lambda: run_passes(together, stack, start)
    )


def _with_base(single: Recipe, together: Recipe) -> Recipe:
    """Give a recipe a better first estimate, as a sliding DCT alone is too poor for a stack."""
    return together if single.shrinkage_turns else together._replace(base=single)


def _denoise_per_frame(single: Recipe, stack: Tensor) -> Tensor:
    return frame_by_frame(functools.partial(run_passes, single), stack)


def _denoise_jointly_or_per_frame(
    apart: Tensor, single: Recipe, stack: Tensor, together: Callable[[], Tensor]
) -> Tensor:
    """Denoise each stack by `together`, or frame by frame where it is marked `apart`."""
    flags = apart.cpu().tolist()
    if not any(flags):
        return together()
    alone = _denoise_per_frame(single, stack)
    return alone if all(flags) else torch.where(apart.view(-1, 1, 1, 1, 1), alone, together())


def _share_their_noise(noise: Tensor) -> Tensor:
    shared = (noise[:, 1:] * noise[:, :-1]).mean((1, 2, 3))
    return shared > _SHARED_NOISE * noise.square().mean((1, 2, 3))


def _share_little_detail(estimate: Tensor, least: float) -> Tensor:
    detail = (
        ((estimate - box_mean(estimate, _DETAIL_WINDOW)) / _DETAIL_HEIGHT)
        .tanh_()
        .mul_(_DETAIL_HEIGHT)
    )
    shared, own = (detail[:, 1:] * detail[:, :-1]).mean((1, 2, 3)), detail.square().mean((1, 2, 3))
    return shared + _EMPTY_ENERGY < least * (own + _EMPTY_ENERGY)


def _are_unrelated(noisy: Tensor, estimate: Tensor) -> Tensor:
    """Say whether the frames are unrelated, as after cuts or under motion that is too fast to track."""
    height, width = noisy.shape[3:]
    if min(height, width) < 2 * _PATCH:
        return noisy.new_zeros(len(noisy), dtype=torch.bool)
    guide = torch.lerp(estimate, noisy, MATCHED_NOISE)
    pairs = match_patches(guide, _PATCH, 2, _PATCH, _RADIUS, frames=(1, 1, 1), coarse=True)
    frames, centres = pairs // (height * width), pairs[..., 0] + _PATCH // 2 * (width + 1)
    weights = (contrast(estimate).flatten(1).gather(1, centres) / _DETAILED).clamp(max=1)
    return (weights * (frames[..., 0] != frames[..., 1])).sum(1) < _FEWEST_MATCHES * weights.sum(1)


def _are_far_apart(estimate: Tensor) -> Tensor:
    across, down, along = (estimate.diff(dim=axis).square().mean((1, 2, 3)) for axis in (1, 2, 3))
    return across - _OWN_CHANGE > _LARGEST_ANISOTROPY * (down + along) / 2


def denoise_bands(recipe: Recipe, together: Recipe, stack: Tensor) -> Tensor:
    """Denoise a cube's principal components by an image's `recipe`, and then `together`."""
    cubes = stack.flatten(0, 1)
    means = cubes.mean((2, 3), keepdim=True)
    centred = cubes - means

    # 1. Principal components. Each cube is treated as it would be alone, whatever the others need.
    basis, signal, apart = _spectral_basis(centred)
    strong = signal > _FAINT_COMPONENT
    needed = ((signal > 0).sum(1, keepdim=True) + _FAINT_EXTRAS) // 2 * 2 + 1
    kept = torch.arange(signal.shape[1], device=signal.device) < needed
    counts = torch.stack((strong.sum(1), kept.sum(1), (~apart).long()))
    most_strong, most_kept, any_related = counts.amax(1).cpu().tolist()
    basis, kept = basis[:, :most_kept], kept[:, :most_kept, None, None]
    apart = apart[:, None, None]

    def components_in(basis: Tensor) -> Tensor:
        return (basis @ centred.flatten(2)).unflatten(2, cubes.shape[2:])

    # 2. Noise has perturbed the weak basis vectors, so they are refitted to the denoised components.
    if any_related:
        quick = recipe._replace(cascade="realtime", shrinkage_turns=min(recipe.shrinkage_turns, 1))
        rough = first_estimate(quick, components_in(basis)[:, None])[:, 0] * kept
        basis = torch.where(apart, basis, _refitted(basis, rough.flatten(2), centred.flatten(2)))

    # 3. Each component alone, and as a chrominance of the first. Their errors differ, so they are averaged.
    components = components_in(basis)
    estimates = _alone(recipe, components, strong[:, :most_strong])
    if any_related:
        mean = (estimates + _guided(recipe, components, estimates)) / 2
        # 4. Where two materials meet, all components change alike, so they share small groups.
        joint = _jointly(together, components * kept, mean * kept)
        estimates = torch.where(apart[..., None], estimates, joint)
    return ((basis.mT @ (estimates * kept).flatten(2)).view_as(cubes) + means).view_as(stack)


def _alone(recipe: Recipe, components: Tensor, strong: Tensor) -> Tensor:
    """Denoise `(B, K, H, W)` components one by one. Only the first `strong` ones get the passes."""
    estimates = first_estimate(recipe, components[:, None])[:, 0]
    if count := strong.shape[1]:
        noisy, start = (each[:, :count].flatten(0, 1)[:, None] for each in (components, estimates))
        refined = run_passes(recipe, noisy, start).view_as(estimates[:, :count])
        estimates[:, :count] = torch.where(strong[..., None, None], refined, estimates[:, :count])
    return estimates


def _guided(recipe: Recipe, components: Tensor, alone: Tensor) -> Tensor:
    """Denoise each next two components as chrominances of the first. Any left over stays `alone`."""
    end = 1 + (min(components.shape[1], _MOST_GUIDED) - 1) // 2 * 2
    guided = first_estimate(recipe, components[:, :end])
    return torch.cat((alone[:, :1], guided[:, 1:], alone[:, end:]), 1)


def _jointly(together: Recipe, components: Tensor, estimates: Tensor) -> Tensor:
    """Filter the first components in shared groups.

    Their number is fixed, so that a cube's result does not depend on the others in its batch.
    """
    count = min(components.shape[1], _JOINT_COMPONENTS)
    missing = _JOINT_COMPONENTS - count
    noisy, start = (
        zero_pad_axis(each[:, :count], 1, 0, missing) for each in (components, estimates)
    )
    refined = refine(together.luminance, noisy, start, {})
    return torch.cat((refined[:, :count], estimates[:, count:]), 1)


def _refitted(basis: Tensor, components: Tensor, bands: Tensor) -> Tensor:
    """Orthonormal spectra `(B, K, D)` that explain `bands` `(B, D, N)` by `components` `(B, K, N)`."""
    ridge, (count, length) = _REGRESSION_RIDGE * bands.shape[2], basis.shape[1:]
    identity = torch.eye(count, device=basis.device, dtype=basis.dtype)
    # Components span many orders of magnitude, so they are brought to one first.
    norms = (components.square().sum(2, keepdim=True) + ridge).sqrt()
    unit = components / norms
    inverse = torch.linalg.inv_ex(unit @ unit.mT + identity * ridge / norms**2).inverse
    spectra = inverse @ (unit @ bands.mT + ridge * basis / norms)

    # Most spectra are smooth, and their errors are not.
    cosines = dct_matrix(length, basis)
    coefficients = spectra @ cosines.T
    energy = F.avg_pool1d(
        F.pad(coefficients.square(), (_SPECTRAL_WINDOW // 2,) * 2, "replicate"), _SPECTRAL_WINDOW, 1
    )
    error = _SPECTRAL_THRESHOLD * inverse.diagonal(dim1=1, dim2=2)[..., None]
    smooth = (coefficients * (1 - error / energy).clamp(min=0)) @ cosines
    return torch.linalg.qr(where_decomposed(smooth.mT)).Q.mT.to(smooth.device)


def _spectral_basis(centred: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Orthonormal spectra `(B, D, D)`, one per row, and the picture's variance along each `(B, D)`.

    Last comes which cubes have bands so unrelated that they are best left apart, `(B,)`.
    """
    scale = _COVARIANCE_SCALE if min(centred.shape[2:]) >= 16 * _COVARIANCE_SCALE else 1
    samples = reduce(centred, scale).flatten(2)
    bands, count = samples.shape[1:]
    covariance = samples @ samples.mT / count
    variances, vectors = eigh(covariance)
    variances, basis = variances.flip(1), vectors.mT.flip(1)
    # Marchenko and Pastur: noise alone gives sample variances up to this.
    edge = (1 + (bands / count) ** 0.5) ** 2
    signal = (variances - edge).clamp(min=0) / scale**2

    own = covariance.diagonal(dim1=1, dim2=2)
    coding_gain = (own.clamp(min=1).log() - variances.clamp(min=1).log()).mean(1).exp()
    apart = (coding_gain < _LEAST_CODING_GAIN) & (signal[:, -1] > 0)
    identity = torch.eye(bands, device=basis.device, dtype=basis.dtype)
    basis = torch.where(apart[:, None, None], identity, basis)
    return basis, signal.masked_fill(apart[:, None], torch.inf), apart


def restore_outliers(stack: Tensor, estimate: Tensor, along_depth: bool) -> Tensor:
    """Put back the residuals of `(B, C, D, H, W)` that are too strong for unit noise.

    With `along_depth`, it also seeks those that are a few bands wide.
    """
    residual = stack - estimate
    spots = _sums(residual, _SPOT)
    share = _outlying(residual) + _sums(_outlying(spots / _SPOT), _SPOT)
    if along_depth:
        share += _sums_of_bands(_outlying(_sums_of_bands(residual) / _LINE**0.5))
    # Of a wide, faint patch only the smooth part comes back, as its pixels are mostly noise.
    narrow, wide = (_outlying(_sums(residual, side) / side, _SUSPECT_PATCH) for side in _PATCHES)
    smooth = spots / _SPOT**2 * _sums(narrow + wide, _PATCHES[0]).clamp_(max=1)
    return estimate + torch.lerp(smooth, residual, share.clamp_(max=1))


def _outlying(scores: Tensor, suspect: float = _SUSPECT) -> Tensor:
    return scores.abs().sub_(suspect).clamp_(0, 1)


def _sums(values: Tensor, side: int) -> Tensor:
    """Sum over windows with zero padding, as mirrored noise would add up at a border."""
    return box_sum(values, side, padding=side // 2)


def _sums_of_bands(values: Tensor) -> Tensor:
    return zero_pad_axis(values, 2, _LINE // 2, _LINE // 2).unfold(2, _LINE, 1).sum(5)
