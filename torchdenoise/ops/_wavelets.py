"""Orthogonal, periodic wavelet transforms, applied in the Fourier domain, where Meyer's is exact."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import checks
from ._filters import mirror_pad

# The low-pass filters of the Daubechies and symlet wavelets (Daubechies, Ten Lectures on Wavelets).
# fmt: off
TAPS: dict[str, tuple[float, ...]] = {
    "db1": (
        0.7071067811865476, 0.7071067811865476,
    ),
    "db2": (
        0.48296291314453416, 0.8365163037378079, 0.2241438680420134,
        -0.12940952255126037,
    ),
    "db3": (
        0.33267055295008263, 0.8068915093110925, 0.45987750211849154,
        -0.13501102001025458, -0.08544127388202666, 0.03522629188570953,
    ),
    "db4": (
        0.2303778133088965, 0.7148465705529157, 0.6308807679298589,
        -0.027983769416859854, -0.18703481171909309, 0.030841381835560764,
        0.0328830116668852, -0.010597401785069032,
    ),
    "db5": (
        0.16010239797419293, 0.6038292697971896, 0.7243085284377729,
        0.13842814590132074, -0.24229488706638203, -0.032244869584638375,
        0.07757149384004572, -0.006241490212798274, -0.012580751999081999,
        0.0033357252854737712,
    ),
    "db6": (
        0.11154074335010947, 0.49462389039845306, 0.7511339080210954,
        0.31525035170919763, -0.22626469396543983, -0.12976686756726194,
        0.09750160558732304, 0.027522865530305727, -0.03158203931748603,
        0.0005538422011614961, 0.004777257510945511, -0.0010773010853084796,
    ),
    "db7": (
        0.07785205408500918, 0.3965393194819173, 0.7291320908462351,
        0.4697822874051931, -0.14390600392856498, -0.22403618499387498,
        0.07130921926683026, 0.08061260915108308, -0.03802993693501441,
        -0.01657454163066688, 0.01255099855609984, 0.0004295779729213665,
        -0.0018016407040474908, 0.00035371379997452024,
    ),
    "db8": (
        0.05441584224310401, 0.31287159091429995, 0.6756307362972898,
        0.5853546836542067, -0.015829105256349306, -0.2840155429615469,
        0.0004724845739132828, 0.12874742662047847, -0.017369301001807547,
        -0.044088253930794755, 0.013981027917398282, 0.008746094047405777,
        -0.004870352993451574, -0.00039174037337694705, 0.0006754494064505693,
        -0.00011747678412476953,
    ),
    "db10": (
        0.026670057900555554, 0.1881768000776915, 0.5272011889317256,
        0.6884590394536035, 0.2811723436605775, -0.24984642432731538,
        -0.19594627437737705, 0.12736934033579325, 0.09305736460357235,
        -0.07139414716639708, -0.029457536821875813, 0.033212674059341,
        0.0036065535669561697, -0.010733175483330575, 0.001395351747052901,
        0.001992405295185056, -0.0006858566949597116, -0.00011646685512928545,
        9.358867032006959e-05, -1.3264202894521244e-05,
    ),
    "sym4": (
        0.0322231006040427, -0.012603967262037833, -0.09921954357684722,
        0.29785779560527736, 0.8037387518059161, 0.49761866763201545,
        -0.02963552764599851, -0.07576571478927333,
    ),
    "sym5": (
        0.019538882735286728, -0.021101834024758855, -0.17532808990845047,
        0.01660210576452232, 0.6339789634582119, 0.7234076904024206,
        0.1993975339773936, -0.039134249302383094, 0.029519490925774643,
        0.027333068345077982,
    ),
    "sym6": (
        -0.007800708325034148, 0.0017677118642428036, 0.04472490177066578,
        -0.021060292512300564, -0.07263752278646252, 0.3379294217276218,
        0.787641141030194, 0.4910559419267466, -0.048311742585633,
        -0.11799011114819057, 0.0034907120842174702, 0.015404109327027373,
    ),
    "sym7": (
        0.010268176708511255, 0.004010244871533663, -0.10780823770381774,
        -0.14004724044296152, 0.2886296317515146, 0.767764317003164,
        0.5361019170917628, 0.017441255086855827, -0.049552834937127255,
        0.0678926935013727, 0.03051551316596357, -0.01263630340325193,
        -0.0010473848886829163, 0.002681814568257878,
    ),
    "sym8": (
        0.0018899503327594609, -0.0003029205147213668, -0.01495225833704823,
        0.003808752013890615, 0.049137179673607506, -0.027219029917056003,
        -0.05194583810770904, 0.3644418948353314, 0.7771857517005235,
        0.4813596512583722, -0.061273359067658524, -0.1432942383508097,
        0.007607487324917605, 0.03169508781149298, -0.0005421323317911481,
        -0.0033824159510061256,
    ),
}
# fmt: on
TAPS |= {"haar": TAPS["db1"], "sym2": TAPS["db2"], "sym3": TAPS["db3"]}

WAVELETS = ("meyer", *TAPS)


def wavelet_transform(
    image: Tensor, levels: int = 1, wavelet: str = "meyer"
) -> tuple[Tensor, list[Tensor]]:
    """Split an image into an approximation and details.

    The image is first mirrored to a multiple of `2**levels`, and then taken as periodic; pad it
    further if its opposite sides differ.

    Args:
        image: Float `(..., H, W)`.
        levels: How often the size is halved.
        wavelet: One of `WAVELETS`.

    Returns:
        The approximation `(..., h, w)` and, finest first, `(..., 3, h, w)` details, which vary
        along x, along y and along both.

    >>> image = torch.rand(5, 7)
    >>> restored = inverse_wavelet_transform(*wavelet_transform(image, 2), size=(5, 7))
    >>> torch.allclose(restored, image, atol=1e-5)
    True
    """
    checks.choice("wavelet", wavelet, WAVELETS)
    step = 2 ** checks.integer("levels", levels)
    image = mirror_pad(image, 0, (-image.shape[-2] % step, -image.shape[-1] % step))
    details = []
    for _ in range(levels):
        spectra = torch.fft.rfft2(image)[..., None, :, :] * _responses(wavelet, image).conj()
        bands = torch.fft.irfft2(spectra, image.shape[-2:])[..., ::2, ::2].contiguous()
        image = bands[..., 0, :, :]
        details.append(bands[..., 1:, :, :])
    return image, details


def inverse_wavelet_transform(
    approximation: Tensor,
    details: Sequence[Tensor],
    wavelet: str = "meyer",
    size: Sequence[int] | None = None,
) -> Tensor:
    """Undo `wavelet_transform`, and crop to the image's `size`, `(H, W)`.

    Args:
        approximation: `(..., h, w)`.
        details: `(..., 3, h, w)` for each level, finest first.
        wavelet: The one that they were made with.
        size: The `(H, W)` to crop to. None keeps the mirrored extension.

    Returns:
        The image, `(..., H, W)`.
    """
    checks.choice("wavelet", wavelet, WAVELETS)
    image = approximation
    for detail in reversed(details):
        height, width = 2 * image.shape[-2], 2 * image.shape[-1]
        spread = image.new_zeros(*image.shape[:-2], 4, height, width)
        spread[..., ::2, ::2] = torch.cat((image[..., None, :, :], detail), -3)
        spectrum = (torch.fft.rfft2(spread) * _responses(wavelet, spread)).sum(-3)
        image = torch.fft.irfft2(spectrum, (height, width))
    return image if size is None else image[..., : size[-2], : size[-1]]


def _responses(wavelet: str, image: Tensor) -> Tensor:
    """Return the four filters' responses on the grid of `rfft2`."""
    down, across = (_filter_pair(wavelet, length, image) for length in image.shape[-2:])
    across = across[..., : image.shape[-1] // 2 + 1]
    return (down[:, None, :, None] * across[None, :, None]).flatten(0, 1)


def _filter_pair(wavelet: str, length: int, like: Tensor) -> Tensor:
    """Return the low-pass and the high-pass response at `length` frequencies."""
    angles = torch.fft.fftfreq(length, device=like.device, dtype=like.dtype) * (2 * math.pi)
    if wavelet == "meyer":
        t = (3 / math.pi * angles.abs() - 1).clamp(0, 1)
        ramp = t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)
        low = 2**0.5 * torch.cos(math.pi / 2 * ramp) + 0j
        # The polynomial's rounding would otherwise show as an error of inversion.
        low = low * (2 / (low.abs().square() + low.roll(length // 2).abs().square())).sqrt()
    else:
        taps = torch.tensor(TAPS[wavelet], device=like.device, dtype=like.dtype)
        places = torch.arange(len(taps), device=like.device) + 1 - len(taps) // 2
        low = torch.fft.fft(like.new_zeros(length).index_add_(0, places % length, taps))
    return torch.stack((low, -torch.exp(-1j * angles) * low.roll(length // 2).conj()))
