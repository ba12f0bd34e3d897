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


def denoise_and_listen(picture, quality="realtime"):
    """Return the result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", td.DenoiseWarning)
        return td.denoise(picture, quality=quality), bool(caught)


def erased_and_warned(root, quality):
    """Say of each texture whether it changes visibly and by over twice its noise, and whether it warns."""
    verdicts = []
    for entry in json.loads((root / "textures/index.json").read_text("utf-8")):
        crop = np.array(Image.open(root / "textures" / entry["file"]).convert("RGB"))
        result, warned = denoise_and_listen(crop, quality)
        change = np.sqrt(np.mean(np.square(np.float32(result) - crop)))
        verdicts.append((change > max(2 * entry["floor"], 3), warned))
    return np.array(verdicts).T


def textures(images):
    rows = [["Quality", "Erased", "Erased with no warning", "Kept, but with a warning"]]
    for quality in ("realtime", "balanced"):
        erased, warned = erased_and_warned(images.root, quality)
        counts = erased, erased & ~warned, ~erased & warned
        rows.append([quality, *(f"{each.sum()} of {len(each)}" for each in counts)])
    return rows
