"""The networks' features on one fixed picture, recorded at each fit.

A test holds the code to them, so a statistic cannot change under networks that were fitted on another.
"""

import json
from pathlib import Path

import torch

from torchdenoise.noise.components import COMPONENTS, Classified, Clipping, ToneCurve
from torchdenoise.noise.estimation._fit import Fit
from torchdenoise.noise.estimation._levels import fit_levels
from torchdenoise.noise.estimation._patch_features import cut_patches, describe_patches
from torchdenoise.noise.estimation._sample import take_sample
from torchdenoise.noise.estimation._spectrum import PowerSpectrum, describe_classes, find_planes

PINS_FILE = Path(__file__).with_name("pinned_features.json")
SIDE = 96


def fixed_picture():
    """Shapes, a weave, noise, stripes, hot pixels and a clipped corner, with no random generator."""
    axes = (torch.arange(count, dtype=torch.float64) for count in (3, SIDE, SIDE))
    channel, down, across = torch.meshgrid(*axes, indexing="ij")

    def hashed(key):
        return (torch.sin(key) * 43758.5453).remainder(1) - 0.5

    key = 12.9898 * down + 78.233 * across + 37.719 * channel
    picture = 5 + (1.2 + 0.3 * channel) * across + 50 * (torch.hypot(down - 40, across - 55) < 22)
    picture += 12 * torch.sin(1.1 * down + 0.7 * across) * (down > 70) + 4 * hashed(across)
    picture += 14 * (hashed(key) + hashed(2 * key) + hashed(3 * key)) + 90 * (
        hashed(5 * key) > 0.497
    )
    return picture.clamp(0, 255).float()[None]


def bias_features(patches, levels, planes, flattest, classes):
    """The inputs of the clipping and the tone classifiers, which need no fitted spectrum."""
    spectrum = PowerSpectrum(None, None, flattest, classes)
    fit = Fit(
        patches,
        levels,
        planes,
        spectrum,
        grey=None,
        networks=None,
        overrides={},
        suspected={"clipping"},
    )
    return Clipping().features(fit), ToneCurve().features(fit)


def all_features(networks):
    sample = take_sample(fixed_picture(), torch.device("cpu"))
    patches = cut_patches(sample)
    described = describe_patches(patches)
    levels = fit_levels(patches, described, networks)
    planes = find_planes(patches, levels, torch.tensor([False]))
    flattest, classes = describe_classes(patches, described, levels, planes)
    ends, overall = bias_features(patches, levels, planes, flattest, classes)
    found = {x.name: x.features(sample.values) for x in COMPONENTS if isinstance(x, Classified)}
    return found | {
        "level": described.named,
        "spectrum": classes,
        "clipping": ends,
        "tone": overall,
    }


def pins(networks):
    """For each feature in its order: its width, its mean size, and a sum that depends on its order."""

    def summary(values):
        ramp = torch.linspace(0, 1, values.shape[-1] + 1)[1:]
        return [values.shape[-1], values.abs().mean().item(), (values * ramp).mean().item()]

    features = all_features(networks)
    return {
        f"{network}: {name}": summary(x)
        for network in features
        for name, x in features[network].items()
    }


def write_pins(networks):
    rounded = {name: [round(x, 5) for x in each] for name, each in pins(networks).items()}
    lines = (f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in rounded.items())
    PINS_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
