"""Real photographs with no truth: noisy ones whose grain should go, and textures that should stay."""

import json
import warnings

import numpy as np
from PIL import Image
from scipy import ndimage

import torchdenoise as td

LUMA = np.array((0.299, 0.587, 0.114))


def noisy_photographs(root):
    """Each picture and its box, by name."""
    folder = root / "photographs"
    listed = json.loads((folder / "index.json").read_text("utf-8"))
    return {
        each["name"]: (np.array(Image.open(folder / f"{each['name']}.png")), tuple(each["box"]))
        for each in listed
        if each["kind"] == "noisy"
    }


def grain_left(picture, result, box):
    """Grain is the standard deviation in the box of the luminance, less its blur of 4 pixels."""
    area = np.s_[box[0] : box[0] + box[2], box[1] : box[1] + box[3]]
    planes = [x @ LUMA if x.ndim == 3 else x.astype(float) for x in (picture, result)]
    before, after = ((x - ndimage.gaussian_filter(x, 4))[area].std() for x in planes)
    return after / before


def grain(images):
    rows = [["Noise", "Quality", "Keep over half of their grain", "Median share left", "Most left"]]
    pictures = noisy_photographs(images.root).values()
    for name, given in (("Measured", False), ("From the box, by `flat`", True)):
        models = [td.estimate_noise(x, flat=box if given else None) for x, box in pictures]
        for quality in ("realtime", "balanced"):
            left = [
                grain_left(x, td.denoise(x, model, quality=quality), box)
                for (x, box), model in zip(pictures, models, strict=True)
            ]
            grainy = f"{sum(each > 0.5 for each in left)} of {len(left)}"
            rows.append([name, quality, grainy, f"{np.median(left):.0%}", f"{max(left):.0%}"])
    return rows


def denoise_and_listen(picture, quality):
    """Return the RMS change of a picture, and whether the call warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", td.DenoiseWarning)
        change = np.float32(td.denoise(picture, quality=quality)) - picture
    return np.sqrt(np.mean(change**2)), bool(caught)


def textures(images):
    """Count the crops of real texture that change by over twice their noise, and by enough to see."""
    folder = images.root / "textures"
    listed = json.loads((folder / "index.json").read_text("utf-8"))
    crops = [np.array(Image.open(folder / each["file"]).convert("RGB")) for each in listed]
    limits = np.array([max(2 * each["floor"], 3) for each in listed])
    rows = [["Quality", "Erased", "Erased with no warning", "Kept, but with a warning"]]
    for quality in ("realtime", "balanced"):
        changes, warned = np.array([denoise_and_listen(crop, quality) for crop in crops]).T
        erased, warned = changes > limits, warned > 0
        counts = erased, erased & ~warned, ~erased & warned
        rows.append([quality, *(f"{each.sum()} of {len(crops)}" for each in counts)])
    return rows
