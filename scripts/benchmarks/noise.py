"""What `td.denoise(image)` does to each kind of noise, and to pictures that have none."""

import numpy as np
import torch
from PIL import Image
from scipy import ndimage

import torchdenoise as td

from ..training.synthetic import noise as synthetic_noise
from ..training.synthetic import pictures as synthetic_pictures
from ..training.synthetic.photographs import resized
from .measuring import MODELS, psnr

SIDE = 256
FAST = td.NonLocal(quality="fast")


def as_array(image):
    return image.permute(1, 2, 0).numpy()


def as_tensor(array):
    return torch.from_numpy(np.float32(array)).permute(2, 0, 1)


def with_white(clean, sigma, rng):
    return clean + sigma * torch.from_numpy(rng.standard_normal(tuple(clean.shape), np.float32))


def as_bytes(image):
    return image.round().clamp(0, 255)


def as_jpeg(image, quality):
    return as_tensor(synthetic_noise.compress(as_array(image), format="JPEG", quality=quality))


def positions():
    return torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")


def white(sigma):
    return lambda clean, rng: (clean, with_white(clean, sigma, rng))


def by_position(level):
    return lambda clean, rng: (clean, with_white(clean, level(*positions()), rng))


def enlarged(resample):
    def make(clean, rng):
        half = clean[:, : SIDE // 2, : SIDE // 2]
        pair = half, with_white(half, 15, rng)
        return [as_tensor(resized(as_array(each), SIDE, resample)) for each in pair]

    return make


def impulses(sigma, share, values):
    def make(clean, rng):
        noisy, hit = as_bytes(with_white(clean, sigma, rng)), rng.random(tuple(clean.shape)) < share
        return clean, as_tensor(
            np.where(hit, rng.choice(values, hit.shape), noisy).transpose(1, 2, 0)
        )

    return make


def stripes(sigma, shape):
    return lambda clean, rng: (
        clean,
        with_white(clean, sigma, rng) + with_white(torch.zeros(shape), 5, rng),
    )


def photons(clean, rng):
    return clean, 64 * torch.from_numpy(rng.poisson(clean.numpy() / 64)).float()


def speckle(clean, rng):
    return clean, clean * torch.from_numpy(rng.gamma(4, 1 / 4, tuple(clean.shape))).float()


def mosaic(clean, rng):
    sensed = as_array(clean) * (0.5, 1, 0.6) * synthetic_noise.bayer_masks(rng, SIDE)
    raw = sensed.sum(2, keepdims=True)
    return as_tensor(raw), with_white(as_tensor(rng.poisson(raw)), 3, rng)


def stains(count):
    def make(clean, rng):
        layers = torch.stack([clean[0].rot90(turns) for turns in range(3)])
        lit = (torch.arange(3) < count)[:, None, None]
        return layers * lit, as_bytes(with_white(layers, 15, rng)) * lit

    return make


def thumbnail(clean, rng):
    small = as_tensor(resized(as_array(clean), 32, Image.Resampling.LANCZOS)).clamp(0, 255)
    return small, with_white(small, 15, rng)


# Each kind, and the one channel count that it needs, if any.
KINDS = {
    "White, σ = 5": (white(5), None),
    "White, σ = 25": (white(25), None),
    "Clipped, σ = 50": (lambda x, rng: (x, as_bytes(with_white(x, 50, rng))), None),
    "σ = 10, then JPEG 75": (lambda x, rng: (x, as_jpeg(with_white(x, 10, rng), 75)), None),
    "σ = 15, then enlarged 2×, bicubic": (enlarged(Image.Resampling.BICUBIC), None),
    "The same, bilinear": (enlarged(Image.Resampling.BILINEAR), None),
    "2% salt and pepper, σ = 10": (impulses(10, 0.02, (0, 255)), None),
    "0.2% hot pixels, σ = 5": (impulses(5, 0.002, (255,)), None),
    "Row stripes of 5, σ = 10": (stripes(10, (SIDE, 1)), None),
    "Column stripes of 5, σ = 3": (stripes(3, (SIDE,)), 1),
    "4 photons at white": (photons, 1),
    "Speckle of 4 looks": (speckle, 1),
    "σ from 5 to 40 across the frame": (by_position(lambda y, x: 22.5 + 17.5 * x), None),
    "σ from 10 to 25 towards the corners": (
        by_position(lambda y, x: 10 + 7.5 * (x**2 + y**2)),
        None,
    ),
    "Bayer mosaic": (mosaic, 3),
    "One stain in RGB, σ = 15": (stains(1), 1),
    "Two stains": (stains(2), 1),
    "Three stains": (stains(3), 1),
    "32 × 32 thumbnails, σ = 15": (thumbnail, None),
}


def kinds(images):
    """Beside the blind result stands the best that any one number for `sigma` gives."""
    cleans = [each[:, :SIDE, :SIDE] for each in images.set12[:7:2] + images("kodak/*.png")[::2]]
    rows = [["Noise", "Input", "No argument", "Best single `sigma`"]]
    for name, (make, channels) in KINDS.items():
        rng = np.random.default_rng(0)
        truths, noisy = zip(
            *(make(x, rng) for x in cleans if channels in (None, len(x))), strict=True
        )
        levels = [float((y - x).std()) for x, y in zip(truths, noisy, strict=True)]
        single = max(
            psnr([FAST(y, factor * level) for y, level in zip(noisy, levels, strict=True)], truths)
            for factor in (0.7, 1, 1.4)
        )
        scores = psnr(noisy, truths), psnr(map(FAST, noisy), truths), single
        rows.append([name, *(f"{each:.2f}" for each in scores)])
    return rows


def harm(images):
    kodak, rng = images("kodak/*.png"), np.random.default_rng(1)
    graphics = [
        as_tensor(make(rng, SIDE).pixels)
        for make in (synthetic_pictures.text, synthetic_pictures.drawing) * 4
    ]
    pages = [as_tensor(synthetic_pictures.small_print(rng, SIDE).pixels) for _ in range(16)]
    pairs = [(with_white(page, 4, rng), page) for page in pages]
    least = min(psnr([FAST(given)], [page]) - psnr([given], [page]) for given, page in pairs)
    as_saved = [as_jpeg(x, quality) for quality in (75, 90) for x in kodak]
    change = psnr((FAST(x.byte()) for x in as_saved), kodak * 2) - psnr(as_saved, kodak * 2)

    sky = np.load(next((images.root / "stars").glob("*.npy")))
    ground = ndimage.median_filter(sky, 11)
    height, after = sky - ground, td.denoise(sky, quality="fast") - ground
    sigma = float(td.estimate_sigma(sky))
    stars = (sky == ndimage.maximum_filter(sky, 5)) & (height > 10 * sigma)

    def largest_change(pictures):
        return f"{max(float((FAST(x) - x).square().mean().sqrt()) for x in pictures):.2f} levels"

    web = [psnr([td.denoise(each.byte())], [each]) for each in images("imagenet/*.webp")]
    under = " and ".join(str(sum(score < limit for score in web)) for limit in (35, 40))
    return [
        ["Picture", "Measure", "Result"],
        [
            "`imagenet`, at the default quality",
            "Under 35 dB and under 40 dB against themselves",
            f"{under} of {len(web)}",
        ],
        ["`kodak`", "The largest RMS change, of 255", largest_change(kodak)],
        ["`kodak` as JPEG 75 and 90", "The mean change in PSNR", f"{change:+.2f} dB"],
        ["Synthetic text and drawings", "The largest RMS change, of 255", largest_change(graphics)],
        ["Synthetic small print in colour, σ = 4", "The least gain in PSNR", f"{least:+.2f} dB"],
        [
            "A crowded star field",
            "Stars over 10 σ that lose half their height",
            f"{np.sum(after[stars] < height[stars] / 2)} of {stars.sum()}",
        ],
    ]


def real_noise(images):
    def slices(dose):
        return [
            torch.from_numpy(np.load(x))[None] for x in sorted(images.root.glob(f"ct/*_{dose}.npy"))
        ]

    def in_window(hounsfield):
        return ((hounsfield + 160) * (255 / 400)).clamp(0, 255)

    def unchanged(image):
        return image

    cameras, means = images("cc15/*_real.png"), images("cc15/*_mean.png")
    sets = {
        "cc15": (cameras, means, unchanged),
        "cc15 as JPEG 75": ([as_jpeg(each, 75) for each in cameras], means, unchanged),
        "PolyU": (images("polyu/*_real.jpg"), images("polyu/*_mean.jpg"), unchanged),
        "SIDD": (images("sidd/*_real.png"), images("sidd/*_mean.png"), unchanged),
        "fmd": (images("fmd/raw/*.png"), images("fmd/gt/*.png"), unchanged),
        "CT": ([x.float() for x in slices("low")], [x.float() for x in slices("full")], in_window),
    }
    rows = [["Method", *sets]]
    for name, model in {"The input": unchanged, **MODELS}.items():
        # The slower methods are spared the three sets that take longest.
        spared = (
            ()
            if name.startswith(("NonLocal", "Shrinkage", "The")) and "best" not in name
            else ("cc15 as JPEG 75", "PolyU", "SIDD")
        )
        scores = [
            ""
            if label in spared
            else f"{psnr((shown(model(x)) for x in given), map(shown, truths)):.2f}"
            for label, (given, truths, shown) in sets.items()
        ]
        rows.append([name, *scores])
    return rows
