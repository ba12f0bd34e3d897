"""Inpainting and upscaling on Set12, and demosaicing on Kodak."""

import time

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

import torchdenoise as td

from .measuring import noisy, psnr


def missing(image):
    return torch.from_numpy(np.random.default_rng(0).random(image.shape[1:]) < 0.85)


def biharmonic(image):
    return torch.from_numpy(inpaint_biharmonic(image[0].numpy(), missing(image).numpy()))[None]


def bicubic(image):
    return F.interpolate(image[None], scale_factor=2, mode="bicubic")[0]


def bayer_colours(image):
    """Return the channel that an RGGB sensor measures at each pixel."""
    return torch.arange(image.shape[1])[:, None] % 2 + torch.arange(image.shape[2]) % 2


def malvar(mosaic):
    """Demosaic `(1, H, W)` by the 5 x 5 filters of Malvar, He and Cutler (2004)."""

    def filtered(*quarter):
        kernel = np.pad(np.float32(quarter) / 8, ((0, 2), (0, 2)), "reflect")
        return torch.from_numpy(ndimage.correlate(mosaic[0].numpy(), kernel, mode="mirror"))

    green = filtered((0, 0, -1), (0, 0, 2), (-1, 2, 4))
    along_row = filtered((0, 0, 0.5), (0, -1, 0), (-1, 4, 5))
    along_column = filtered((0, 0, -1), (0, -1, 4), (0.5, 0, 5))
    diagonal = filtered((0, 0, -1.5), (0, 2, 0), (-1.5, 0, 6))
    site = bayer_colours(mosaic) + torch.arange(mosaic.shape[1])[:, None] % 2
    red = torch.stack((mosaic[0], along_row, along_column, diagonal))
    greens = torch.stack((green, mosaic[0], mosaic[0], green))
    return torch.cat([choices.gather(0, site[None]) for choices in (red, greens, red.flip(0))])


def by_inpainting(mosaic):
    return td.inpaint(
        mosaic.expand(3, -1, -1), torch.arange(3)[:, None, None] != bayer_colours(mosaic), 0
    )


def demosaicing(images):
    cleans, rows = (
        images("kodak/*.png"),
        [["Demosaicing", "Kodak PSNR", "The fence", "Seconds for all 6"]],
    )
    mosaics = [each.gather(0, bayer_colours(each)[None]) for each in cleans]
    for name, call in (("Malvar, He and Cutler", malvar), ("`td.inpaint(sigma=0)`", by_inpainting)):
        start = time.perf_counter()
        results = [call(each) for each in mosaics]
        taken = time.perf_counter() - start
        scores = psnr(results, cleans), psnr(results[4:5], cleans[4:5])
        rows.append([name, *(f"{value:.2f}" for value in (*scores, taken))])
    return rows


def fill_and_enlarge(images):
    cleans = images.set12
    holed = [each.masked_fill(missing(each), 0) for each in cleans]
    halved = [F.avg_pool2d(each, 2) for each in cleans]
    small = [noisy(each, 15) for each in halved]
    cases = [
        ("85% missing", "`inpaint_biharmonic`", holed, biharmonic),
        (
            "",
            '`td.inpaint(sigma=0, method="steering")`',
            holed,
            lambda x: td.inpaint(x, missing(x), 0, method="steering"),
        ),
        ("", "`td.inpaint(sigma=0)`", holed, lambda x: td.inpaint(x, missing(x), 0)),
        ("", "`td.inpaint()`", holed, lambda x: td.inpaint(x, missing(x))),
        ("Halved, σ = 15, enlarged 2×", "bicubic", small, bicubic),
        ("", "`td.denoise(sigma=15)`, then bicubic", small, lambda x: bicubic(td.denoise(x, 15))),
        ("", "`td.upscale(sigma=15)`", small, lambda x: td.upscale(x, 2, 15)),
        ("", "`td.upscale()`", small, lambda x: td.upscale(x, 2)),
        ("Halved, no noise, enlarged 2×", "bicubic", halved, bicubic),
        (
            "",
            '`td.upscale(sigma=0, method="steering")`',
            halved,
            lambda x: td.upscale(x, 2, 0, method="steering"),
        ),
        ("", "`td.upscale(sigma=0)`", halved, lambda x: td.upscale(x, 2, 0)),
    ]
    rows = [["Task", "Method", "PSNR", "Seconds for all 12"]]
    for task, name, inputs, call in cases:
        start = time.perf_counter()
        results = [call(each) for each in inputs]
        taken = time.perf_counter() - start
        rows.append([task, name, f"{psnr(results, cleans):.2f}", f"{taken:.2f}"])
    return rows
