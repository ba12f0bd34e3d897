"""Denoising the bands of a cube `(B, C, D, H, W)` in a spectral subspace, at unit noise.

Spectra lie close to a subspace of few dimensions. With E its orthonormal basis and f a denoiser of images,

    X = Eᵀ f(E Y).

That is FastHyDe (Zhuang and Bioucas-Dias, 2018), whose eigen-images are the components here. We also
refit E on the denoised components, and filter the first few together.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops import dct_matrix
from ..ops._filters import reduce, zero_pad_axis
from ..ops._linalg import eigh, where_decomposed
from ._passes import first_estimate, refine, run_passes
from ._recipes import Recipe

# The bands' covariance is taken on sums of 2 x 2 pixels, where faint components stand out more.
_COVARIANCE_SCALE = 2
# Bands whose principal components are not this much more compact than they are have little in common.
_LEAST_CODING_GAIN = 1.25
# A component with less signal than this, in units of the noise's variance, gets no passes of its own.
_FAINT_COMPONENT = 0.5
_FAINT_EXTRAS = 2
# Only the first components gain from the first one's guidance, or from sharing their filters.
_MOST_GUIDED, _JOINT_COMPONENTS = 9, 5
# A spectrum keeps its first direction where its component has less variance than this.
_REGRESSION_RIDGE = 0.002
# A spectrum's cosine coefficients are shrunk by their energy over so many neighbours.
_SPECTRAL_WINDOW, _SPECTRAL_THRESHOLD = 7, 1.3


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
