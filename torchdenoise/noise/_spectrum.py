"""The noise's power by frequency, told apart from that of texture."""

import torch
from torch import Tensor

from ._sample import SIZE

# The centres of the bands and where they meet, in cycles per pixel, and how many of an 8 x 8 DCT's
# 63 frequencies each holds.
FREQUENCIES = (0.07, 0.135, 0.2, 0.27, 0.35, 0.43, 0.53)
_EDGES = (0.1, 0.16, 0.23, 0.305, 0.39, 0.47)
BAND_SIZES = (3, 4, 7, 7, 15, 15, 12)
# The first of the bands in which a picture has little.
FINE = 4
# What texture adds to the logarithm of the power, even in the flattest blocks.
_FAINT_TEXTURE = 0.25
# The excess of `_directedness` up to which blocks are noise, and from which they are texture.
_NOISE_GRAIN, _TEXTURE_GRAIN = 0.2, 0.5


def band_table(like: Tensor) -> Tensor:
    """Which band each DCT frequency is in, `(64, 7)`. The mean is in none."""
    steps = torch.arange(SIZE, device=like.device, dtype=like.dtype) / (2 * SIZE)
    radius = torch.hypot(steps[:, None], steps).flatten()
    band = torch.stack([radius > edge for edge in (0, *_EDGES)]).sum(0) - 1
    return (band[:, None] == torch.arange(len(FREQUENCIES), device=like.device)).to(like.dtype)


def noise_power(squares: Tensor, flat: Tensor, independent: float, colour: bool = False) -> Tensor:
    """The power `(B, C, 7)` in the `flat` ones of `(B, C, N, 64)` blocks of squared coefficients.

    `independent` is the share of the blocks that overlap does not make redundant.
    """
    bands, chosen = band_table(squares), flat.to(squares.dtype)
    sizes, count = bands.sum(0), chosen.sum(2, keepdim=True).clamp(min=1)
    power = (chosen[:, :, None] @ squares)[:, :, 0] @ bands / (count * sizes)
    shaped = _levelled(power.clamp(min=1e-30).log(), colour)

    def pooled(run: slice) -> Tensor:
        mean = (power * sizes)[..., run].sum(2, keepdim=True) / sizes[run].sum()
        return mean.clamp(min=1e-30).log()

    # A departure from white that chance or faint texture can explain is not believed.
    white = pooled(slice(FINE - 1, None))
    doubt = _FAINT_TEXTURE**2 + 8 / (count * independent * sizes)
    evidence = ((shaped - white).square() / doubt)[..., 1:].mean(2, keepdim=True)
    logs = torch.lerp(white, shaped, (evidence - 0.5).clamp(0, 1))
    # Where even the flattest blocks are texture, only the floor under it is surely noise.
    floor = pooled(slice(-1, None)).minimum(white).minimum(pooled(slice(FINE)))
    # Chrominance noise is too steep for the test, so the luminance speaks for it.
    own = slice(0, 1 if colour else None)
    excess = _directedness(squares[:, own], chosen[:, own], power[:, own]) - 1.05
    # White noise dilutes the grain, by the square of the share that it leaves to the texture.
    coloured = 1 - (floor - pooled(slice(1, FINE)))[:, own].exp()
    grain = excess / coloured.clamp(min=0.4).square()
    texture = ((grain - _NOISE_GRAIN) / (_TEXTURE_GRAIN - _NOISE_GRAIN)).clamp(0, 1)
    return torch.where(power.amax(2, keepdim=True) > 0, torch.lerp(logs, floor, texture).exp(), 0)


def _levelled(logs: Tensor, colour: bool) -> Tensor:
    """Noise levels off towards the low frequencies, whereas a picture's power rises ever faster."""
    bands = list(logs.unbind(2))
    for band in (1, 0):
        cap = bands[band + 1] + (bands[band + 1] - bands[band + 2]).clamp(min=0) * 1.1 + 0.05
        # Chrominance has little texture, and noise that does rise this steeply.
        if colour and band == 1:
            cap[:, 1:] = torch.inf
        bands[band] = torch.minimum(bands[band], cap)
    return torch.stack(bands, 2)


def _directedness(squares: Tensor, chosen: Tensor, power: Tensor) -> Tensor:
    """How far blocks lean to the horizontal or the vertical, `(B, C, 1)`: 1 for any isotropic
    Gaussian noise, however correlated, and 1.5 or more for texture, which has a local grain."""
    middle = band_table(squares)[:, 1:FINE]
    steps = torch.arange(SIZE, device=squares.device)
    signs = (steps[:, None] - steps).sign().flatten()
    weights = (1 / power[..., 1:FINE].clamp(min=1e-12)) @ middle.T
    total, lean = (squares @ torch.stack((weights, weights * signs), 3)).unbind(3)
    lean = lean / total.clamp(min=1e-20) * chosen
    count = chosen.sum(2, keepdim=True).clamp(min=1)
    # A lean that all blocks share may be a sensor's rows, so it counts half.
    spread = lean.square().sum(2, keepdim=True) / count
    spread = spread - 0.5 * (lean.sum(2, keepdim=True) / count).square()
    frequencies = middle.sum()
    return spread * (frequencies * (frequencies + 2) / (2 * (middle.sum(1) * signs.abs()).sum()))
