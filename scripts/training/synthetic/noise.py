"""Synthetic noise: sensors, demosaicing, tone curves, clipping, resampling and compression.

Each source of noise takes `(H, W, C)` pixels on the 0-255 scale, and returns an `Example`.
"""

import io
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from .photographs import resized
from .pictures import KINDS, any_picture, draw, fractal, log_uniform, unrelated_channels

RESAMPLERS = (Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS)


@dataclass
class Example:
    """`(H, W, C)` arrays. `noise` is what should be removed: `noisy - clean` before any clipping.

    `variance` is the noise's at each pixel, where one sample of it would not show that.
    A `processed` picture has been through a camera's or a converter's noise reduction and grading.
    One that is made from a real crop has the `fold` of that crop's picture.
    """

    clean: np.ndarray
    noisy: np.ndarray
    noise: np.ndarray
    variance: np.ndarray | None = None
    white: bool = False
    clipped: bool = False
    tone_curved: bool = False
    unrelated: bool = False
    processed: bool = False
    own_noise: float = 0.0
    kind: str = ""
    fold: int | None = None


def added(clean, noise, **labels):
    return Example(clean, clean + noise, noise, **labels)


def normal(rng, shape):
    return rng.standard_normal(shape, np.float32)


def uneven(rng, side):
    """A level that varies with position, of mean 1: a ramp, a vignette, clouds or a step."""
    down, across = np.mgrid[-1 : 1 : 1j * side, -1 : 1 : 1j * side]
    angle, shape = rng.uniform(0, 2 * np.pi), rng.random()
    along = down * np.cos(angle) + across * np.sin(angle)
    if shape < 0.3:
        field = along
    elif shape < 0.6:
        field = (down - rng.normal(0, 0.3)) ** 2 + (across - rng.normal(0, 0.3)) ** 2
        field *= rng.choice((1, 1, -1))
    elif shape < 0.85:
        field = ndimage.gaussian_filter(fractal(rng, side, 2.5), side / 10)
    else:
        field = np.tanh((along - rng.uniform(-0.4, 0.4)) * 20)
    level = 1 + (field - field.min()) / np.ptp(field) * log_uniform(rng, 0.4, 8)
    return np.float32(level / level.mean())[..., None]


def levels(rng, clean, sigma):
    """`sigma`, made to vary by channel, position and brightness now and then."""
    level = np.full(clean.shape, sigma, np.float32)
    if rng.random() < 0.2:
        level *= np.exp(rng.normal(0, 0.3, clean.shape[2]))
    if rng.random() < 0.25:
        level *= uneven(rng, len(clean))
    if rng.random() < 0.15:
        rise = (clean.clip(0, 255) + log_uniform(rng, 10, 150)) ** rng.uniform(-0.4, 0.6)
        level *= rise / rise.mean()
    return level


def noiseless(rng, clean):
    return added(clean, np.zeros_like(clean))


def white(rng, clean):
    level = levels(rng, clean, log_uniform(rng, 1.5, 70))
    return added(clean, level * normal(rng, clean.shape), variance=level**2, white=True)


def photons(rng, clean):
    """From far under one photon a pixel to thousands, with read noise or a photomultiplier's."""
    peak = np.percentile(clean, 99) + 1
    gain = peak / log_uniform(rng, *((0.1, 10) if rng.random() < 0.35 else (10, 1500)))
    counts = np.float32(rng.poisson(clean / gain))
    excess = 0.0
    if rng.random() < 0.3:
        excess = rng.uniform(0.2, 1)
        counts = np.float32(rng.gamma(counts / excess, excess))
    read = 0.0 if rng.random() < 0.45 else gain * log_uniform(rng, 0.1, 5)
    noise = gain * counts + read * normal(rng, clean.shape) - clean
    # Below about half a photon the level is not followed, or single photons would be magnified.
    variance = np.maximum(gain * (1 + excess) * clean + read**2, 0.3 * gain**2)
    example = added(clean, noise, variance=variance, white=True)
    if rng.random() < 0.35:  # a slow amplifier smears it along the scan
        smear = log_uniform(rng, 0.03, 0.35)
        taps, axis = (smear / 2, 1 - smear, smear / 2), rng.choice((0, 1, 1))
        clean, noise = (ndimage.convolve1d(each, taps, axis) for each in (clean, noise))
        example = added(clean, noise, variance=variance * np.square(taps).sum())
    return example


def speckle(rng, clean):
    looks = log_uniform(rng, 1.5, 60)
    noise = clean * np.float32(rng.gamma(looks, 1 / looks, clean.shape) - 1)
    return added(clean, noise, variance=clean**2 / looks, white=True)


def filtered_noise(rng, shape, gains):
    """Noise of variance 1 with these amplitudes on the grid of a real FFT."""
    spectra = fft.rfft2(normal(rng, shape), axes=(0, 1)) * np.float32(gains[..., None])
    values = fft.irfft2(spectra, axes=(0, 1))
    return values / values.std()


def correlated(rng, clean):
    """Film grain, or noise that optics or a filter have blurred."""
    side = len(clean)
    stretch = np.exp(rng.normal(0, 0.3)) if rng.random() < 0.3 else 1
    radius = np.hypot(fft.fftfreq(side)[:, None] * stretch, fft.rfftfreq(side) / stretch)
    amplitude = np.exp(-2 * (np.pi * rng.uniform(0.3, 1.3) * radius) ** 2)
    amplitude += rng.choice((0, rng.uniform(0, 0.4)))
    shared = rng.choice((0, rng.random(), rng.uniform(0.5, 0.95)))
    noise = np.sqrt(1 - shared) * filtered_noise(rng, clean.shape, amplitude)
    noise += np.sqrt(shared) * filtered_noise(rng, (side, side, 1), amplitude)
    level = levels(rng, clean, log_uniform(rng, 2, 35))
    return added(clean, np.float32(level * noise), variance=level**2)


def tomographic(rng, clean):
    """Filtered back-projection, in wedges: each ray's noise grows with the matter that it crossed."""
    side, wedges = len(clean), 10
    down, across = fft.fftfreq(side)[:, None], fft.rfftfreq(side)
    radius, angles = np.hypot(down, across), np.arctan2(down, across)
    ramp = np.sqrt(radius + 0.01) * np.exp(-((radius / rng.uniform(0.18, 0.55)) ** 2))
    rows, columns = np.mgrid[:side, :side] - side / 2
    attenuation, noise, variance = rng.uniform(1, 7) / (side * 90), 0, 0
    for angle in (np.arange(wedges) + rng.random()) * np.pi / wedges:
        ray = np.int32(rows * np.sin(angle) + columns * np.cos(angle) + side)
        crossed = np.bincount(ray.ravel(), clean[..., 0].clip(0, 255).ravel(), 2 * side)
        level = np.float32(np.exp(attenuation * ndimage.gaussian_filter1d(crossed, 2) / 2))[
            ray, None
        ]
        wedge = np.exp(wedges * (np.cos(2 * (angles - angle)) - 1))
        noise = noise + level * filtered_noise(rng, (side, side, 1), ramp * wedge)
        variance = variance + level**2
    scale = log_uniform(rng, 0.7, 12) / noise.std() * np.ones_like(clean)
    example = added(clean, scale * noise, variance=scale**2 * variance)
    return replace(example, noisy=example.noisy.clip(min=0)) if rng.random() < 0.7 else example


def faint(rng, example):
    """As in 16-bit data, where the contrast can be a thousand sigmas."""
    share = min(log_uniform(rng, 0.15, 1.5) / (example.noise.std() + 1e-6), 1)
    noise = np.float32(share * example.noise)
    variance = None if example.variance is None else share**2 * example.variance
    return replace(example, noisy=example.clean + noise, noise=noise, variance=variance)


def bayer_masks(rng, side):
    """Which colour each pixel senses, `(side, side, 3)`."""
    cell = np.roll(np.array([[0, 1], [1, 2]]), rng.integers(2, size=2), (0, 1))
    return np.float32(np.tile(cell, (side // 2, side // 2))[..., None] == np.arange(3))


def demosaicer(rng, masks, kind=None):
    """Bilinear, or one that interpolates differences from green, along the edges or not."""
    kind = kind or rng.choice(("bilinear", "differences", "directed"), p=(0.25, 0.25, 0.5))

    def smooth(values):
        for axis in (0, 1):
            values = ndimage.convolve1d(values, (0.5, 1, 0.5), axis, mode="mirror")
        return values

    def demosaic(raw):
        guesses, changes = [], []
        for axis in (0, 1):
            taps = (0, 0.5, 0, 0.5, 0) if kind == "bilinear" else (-0.25, 0.5, 0.5, 0.5, -0.25)
            guesses.append(ndimage.convolve1d(raw, taps, axis, mode="mirror"))
            change = np.abs(ndimage.convolve1d(raw, (1, 0, -1), axis, mode="mirror"))
            changes.append(ndimage.uniform_filter(change, 3))
        share = np.float32(changes[0] < changes[1]) if kind == "directed" else 0.5
        green = np.where(masks[..., 1], raw, share * guesses[0] + (1 - share) * guesses[1])
        base = 0 if kind == "bilinear" else green
        red, blue = (base + smooth((raw - base) * masks[..., colour]) for colour in (0, 2))
        return np.dstack((red, green, blue))

    return demosaic


def camera(rng, clean, photon_sizes=(5e-5, 2e-2)):
    """Photons and read noise on a Bayer sensor, developed to a photograph. White is 1."""
    side, grey = len(clean), clean.shape[2] == 1
    light = np.broadcast_to((clean.clip(0, 255) / 255) ** 2.2, (side, side, 3))
    light = light * rng.choice((1, 1, log_uniform(rng, 0.05, 1)))
    saturation = np.eye(3) + rng.uniform(0.2, 1.2) * (np.eye(3) - np.array([0.25, 0.55, 0.2]))
    balance = np.array((rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.4)))
    masks = bayer_masks(rng, side)
    raw = (light @ np.linalg.inv(saturation).T / balance * masks).sum(2).clip(min=0)
    raw, saturation, balance = np.float32(raw), np.float32(saturation), np.float32(balance)
    photon = log_uniform(rng, *photon_sizes)
    variance = photon * raw + (photon * log_uniform(rng, 0.5, 5)) ** 2
    if rng.random() < 0.15:  # shading, corrected
        variance = variance * uneven(rng, side)[..., 0]
    sensed = raw + np.sqrt(variance) * normal(rng, raw.shape)
    if rng.random() < 0.12:  # most sensors keep a pedestal, and so their negative values
        sensed = sensed.clip(min=0)
    demosaic, contrast = demosaicer(rng, masks), rng.choice((0, rng.uniform(0, 0.5)))
    lift = rng.uniform(0, 0.6)  # phones brighten the middle tones
    finished = rng.random() < 0.5
    chroma_blur, sharpening = rng.uniform(0.5, 3), rng.uniform(-0.7, 1.2)

    # A camera smooths faint detail away, so it leaves more noise in texture than in flat parts.
    coring = rng.choice((0.01, log_uniform(rng, 0.5, 3)))

    def develop(values):
        linear = (demosaic(values * (masks @ balance)) @ saturation.T).clip(0, 1)
        tones = np.where(linear < 0.0031, 12.92 * linear, 1.055 * linear ** (1 / 2.4) - 0.055)
        tones = tones + lift * tones * (1 - tones)
        tones = 255 * (tones + contrast * (tones**2 * (3 - 2 * tones) - tones))
        if finished:  # the camera's own smoothing of colour, and its sharpening or softening
            luma = tones @ np.float32((0.3, 0.59, 0.11))[:, None]
            tones = ndimage.gaussian_filter(tones - luma, (chroma_blur, chroma_blur, 0))
            detail = luma - ndimage.gaussian_filter(luma, (1, 1, 0))
            energy = ndimage.uniform_filter(detail**2, (5, 5, 1)).clip(min=0)
            tones += luma + detail * ((1 + sharpening) * energy / (energy + coring**2) - 1)
        return (tones.mean(2, keepdims=True) if grey else tones).clip(0, 255)

    clean, noisy = develop(raw), develop(sensed)
    return Example(clean, noisy, noisy - clean, tone_curved=not finished)


def stored(rng, example):
    """Rounded and clipped to bytes."""
    noisy = example.noisy.round().clip(0, 255)
    cut = np.abs(noisy - example.noisy) > 1
    return replace(example, noisy=noisy, clipped=bool(cut.mean() > 1e-3))


def resampled(rng, example, side):
    resample = RESAMPLERS[rng.integers(3)]
    clean, noisy = (resized(each, side, resample) for each in (example.clean, example.noisy))
    return Example(clean, noisy, noisy - clean)


def compress(pixels, **options):
    file, values = io.BytesIO(), np.uint8(pixels.round().clip(0, 255))
    Image.fromarray(values if values.shape[2] == 3 else values[..., 0]).save(file, **options)
    return np.atleast_3d(
        np.float32(Image.open(file).convert("RGB" if values.shape[2] == 3 else "L"))
    )


def compressed(rng, example, lowest_quality=50):
    """As JPEG or WebP. What compression does to a noiseless picture does not count as noise."""
    options = {"format": "JPEG", "quality": int(rng.integers(lowest_quality, 99))}
    options["subsampling"] = int(rng.choice((0, 1, 2, 2)))
    if rng.random() < 0.15:
        options = {"format": "WEBP", "quality": int(rng.integers(65, 98)), "method": 1}
    clean, noisy = (compress(each, **options) for each in (example.clean, example.noisy))
    noise = noisy - clean
    noise *= min(1, example.noise.std() / (noise.std() + 1e-6))
    return Example(example.clean.clip(0, 255), noisy, noise)


def padded(rng, example):
    """With a constant border, or outside a scanner's circle."""
    side = len(example.clean)
    down, across = np.mgrid[:side, :side] / side
    outside = across < rng.uniform(0.1, 0.65)
    if rng.random() < 0.5:
        outside = np.hypot(down - 0.5, across - 0.5) > rng.uniform(0.35, 0.55)
    outside, value = (
        np.rot90(outside, rng.integers(4))[..., None],
        rng.choice((0, 0, 255, 128, -200)),
    )
    clean, noisy = (np.where(outside, np.float32(value), x) for x in (example.clean, example.noisy))
    return replace(example, clean=clean, noisy=noisy)


SOURCES = {
    noiseless: 0.16,
    white: 0.28,
    photons: 0.14,
    speckle: 0.05,
    correlated: 0.1,
    camera: 0.27,
}
GRAPHICS_SOURCES = {noiseless: 0.55, white: 0.3, correlated: 0.05, camera: 0.1}
SOURCES_BY_PICTURE = {
    "text": GRAPHICS_SOURCES,
    "drawing": GRAPHICS_SOURCES,
    "print": {noiseless: 0.15, white: 0.65, correlated: 0.05, camera: 0.15},
    "stars": {noiseless: 0.05, white: 0.35, photons: 0.35, correlated: 0.25},
    "stain": {noiseless: 0.05, white: 0.15, photons: 0.55, correlated: 0.15, camera: 0.1},
    "slice": {noiseless: 0.05, white: 0.15, speckle: 0.05, tomographic: 0.75},
}
# How often each is stored as bytes, and how often as JPEG or WebP.
AS_BYTES = {camera: 1, photons: 0.2, tomographic: 0.15}
COMPRESSED = {noiseless: 0.45, camera: 0.45, white: 0.22, correlated: 0.2}
# These pictures are drawn in floats, so they have no noise of their own.
EXACT = ("stars", "stain", "slice", "leaves")


def any_example(rng, side, channels, plain=False, kinds=KINDS):
    """A picture of an even `side` with any noise. A `plain` one is neither resampled nor compressed."""
    resize = not plain and rng.random() < 0.12
    first_side = 2 * round(side / 2 / rng.choice((0.7, 1.3, 1.5, 2, 2, 3))) if resize else side
    unrelated = channels == 3 and rng.random() < 0.1
    picture = any_picture(rng, first_side, {unrelated_channels: 1} if unrelated else kinds)
    while channels == 3 and picture.kind == "slice":
        picture = any_picture(rng, first_side)
    clean = np.float32(picture.pixels if channels == 3 else picture.pixels.mean(2, keepdims=True))
    source = draw(rng, SOURCES_BY_PICTURE.get(picture.kind, SOURCES))
    source = white if unrelated and source is camera else source
    example, own_noise = source(rng, clean), picture.own_noise
    as_bytes = rng.random() < (0.2 if picture.kind == "stars" else AS_BYTES.get(source, 0.6))
    if as_bytes:
        example = stored(rng, example)
    elif picture.kind in EXACT:
        own_noise = own_noise / (1 if picture.kind == "leaves" else 4)
        example = faint(rng, example) if rng.random() < 0.25 else example
    if resize:
        example = resampled(rng, example, side)
        example = replace(stored(rng, example), clipped=False) if as_bytes else example
    squeezed = not plain and picture.kind != "stars" and rng.random() < COMPRESSED.get(source, 0.05)
    if squeezed:
        example = compressed(rng, example)
    if rng.random() < 0.06:
        example = padded(rng, example)
    own_noise = max(own_noise, 0.7 * squeezed)
    steps = [picture.kind, source.__name__, "resampled" * resize, "compressed" * squeezed]
    return replace(
        example, unrelated=unrelated, own_noise=own_noise, kind=" ".join(filter(None, steps))
    )
