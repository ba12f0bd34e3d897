"""The manual's pictures, from freely licensed samples of scikit-image."""

import warnings

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import signal
from skimage import data

import torchdenoise as td

from ..training.synthetic.noise import camera, compress

LABEL_HEIGHT, GAP = 24, 6


def sheet(panels, zoom=1):
    """Labelled arrays on the 0-255 scale, side by side."""
    pictures = [
        Image.fromarray(np.uint8(np.squeeze(x).clip(0, 255).round())) for x in panels.values()
    ]
    pictures = [
        x.resize((zoom * x.width, zoom * x.height), Image.Resampling.NEAREST) for x in pictures
    ]
    size = sum(x.width + GAP for x in pictures) - GAP, pictures[0].height + LABEL_HEIGHT
    whole, left = Image.new("RGB", size, "white"), 0
    for label, picture in zip(panels, pictures, strict=True):
        whole.paste(picture, (left, LABEL_HEIGHT))
        ImageDraw.Draw(whole).text((left + 2, 3), label, "black", ImageFont.load_default(15))
        left += picture.width + GAP
    return whole


def noisy(clean, sigma):
    return np.float32(clean + np.random.default_rng(0).normal(0, sigma, clean.shape))


def before_after():
    given = noisy(data.astronaut(), 25)
    return sheet(
        {"Noisy": given[20:270, 30:430], "td.denoise(image)": td.denoise(given)[20:270, 30:430]}
    )


def photographs():
    given, crop = (
        compress(noisy(data.astronaut(), 14), format="JPEG", quality=80),
        np.s_[60:200, 155:295],
    )
    clean = td.denoise(given)
    return sheet(
        {
            "JPEG": given[crop],
            "Denoised": clean[crop],
            "Removed, x4": 128 + 4 * (given - clean)[crop],
        },
        2,
    )


def grain():
    scene = np.float32(data.astronaut()[:256, 100:356]) * 0.8
    given = camera(np.random.default_rng(4), scene, (2e-3, 2e-3)).noisy
    looks = {"Default": {}, "grain=0.4": {"grain": 0.4}, "strength=0.5": {"strength": 0.5}}
    panels = {"Noisy": given} | {name: td.denoise(given, **x) for name, x in looks.items()}
    return sheet({name: x[70:180, 65:175] for name, x in panels.items()}, 2)


def microscopy():
    rng = np.random.default_rng(0)
    counts = np.float32(rng.poisson(data.cell()[270:490, 300:520] / 30))
    sky = noisy(data.hubble_deep_field()[300:520, 420:640].mean(2), 8)
    sky[rng.random(sky.shape) < 0.004] = 255
    panels = {"Up to 8 photons": 28 * counts, "Denoised": 28 * td.denoise(counts)}
    return sheet(panels | {"Noise and hot pixels": 1.6 * sky, "Denoised ": 1.6 * td.denoise(sky)})


def stacks():
    clip = noisy(np.stack([data.astronaut()[50:190, 150 + t : 290 + t] for t in range(10)]), 35)
    return sheet(
        {
            "Noisy": clip[5],
            "Alone": td.denoise(clip[5]),
            "time_axis=0": td.denoise(clip, time_axis=0)[5],
        },
        2,
    )


def pipelines():
    crops = [
        noisy(data.astronaut()[y : y + 104, x : x + 104], 25)
        for y in (70, 290)
        for x in (20, 170, 270, 380)
    ]

    def grid(images):
        return np.vstack((np.hstack(images[:4]), np.hstack(images[4:])))

    return sheet(
        {
            "Noisy": grid(crops),
            'quality="realtime"': grid([td.denoise(x, quality="realtime") for x in crops]),
        }
    )


def papers():
    given = noisy(data.camera()[70:280, 150:360], 25)
    methods = {"SteeringKernel": "steering", "KLLD": "klld", "FusedKSVD": "fused-ksvd"}
    return sheet(
        {"Noisy": given} | {name: td.denoise(given, 25, method=x) for name, x in methods.items()}
    )


def residuals():
    given = noisy(data.camera()[70:350, 120:400], 8)
    strengths = {
        "Too little: faint and patchy": 0.55,
        "Right: only noise": 1,
        "Too much: the picture shows": 3.5,
    }
    return sheet(
        {name: 128 + 5 * (given - td.denoise(given, strength=x)) for name, x in strengths.items()}
    )


def blurred(scene, psf, sigma):
    kernel = psf.numpy().reshape(*psf.shape, *[1] * (scene.ndim - 2))
    return noisy(signal.fftconvolve(scene, kernel, "valid", (0, 1)), sigma)


def deblurring():
    psf = td.psf.motion(13, 30)
    given = blurred(data.astronaut()[20:300, 90:370], psf, 2.5)
    with warnings.catch_warnings(record=True) as said:
        wrong = td.deblur(given, td.psf.motion(17, 30))
    assert said, "the manual says that this PSF gets a warning"
    return sheet(
        {
            "Shaken": given,
            "td.deblur(image, psf)": td.deblur(given, psf),
            "A wrong PSF, held back": wrong,
        }
    )


def real_blur():
    clock = np.float32(data.clock())
    length = min(range(24, 48, 2), key=lambda x: td.estimate_blur(clock, td.psf.motion(x)).misfit)
    psf = td.psf.motion(length)
    panels = {
        "A moving camera": clock,
        f"td.psf.motion({length}), by its misfit": td.deblur(clock, psf),
        "The same with hold_back=False": td.deblur(clock, psf, hold_back=False),
    }
    return sheet({label: each[60:260, 50:370] for label, each in panels.items()})


PICTURES = (
    before_after,
    photographs,
    grain,
    microscopy,
    stacks,
    deblurring,
    real_blur,
    pipelines,
    papers,
    residuals,
)
