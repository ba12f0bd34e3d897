"""Synthetic volumes: tissues, folds, vessels and cells, as a scanner or a microscope would blur them."""

import functools

import numpy as np
import torch
import torch.nn.functional as F
from scipy import fft, ndimage, special
from scipy.spatial.transform import Rotation

from .pictures import draw, log_uniform

SIDE = 64


@functools.cache
def _frequencies():
    axes = fft.fftfreq(SIDE), fft.fftfreq(SIDE), fft.rfftfreq(SIDE)
    return np.stack(np.meshgrid(*axes, indexing="ij")).astype(np.float32)


def _field(rng, amplitude):
    """Gaussian, with this `amplitude` at each frequency. Half are stretched in some direction."""
    stretch = np.exp(rng.normal(0, rng.choice((0.1, 0.6)), 3))
    turned = np.float32(Rotation.random(rng=rng).as_matrix() * stretch[:, None])
    radius = np.linalg.norm(np.tensordot(turned, _frequencies(), 1), axis=0)
    white = fft.rfftn(rng.standard_normal((SIDE,) * 3, np.float32))
    field = fft.irfftn(white * amplitude(radius))
    return (field - field.mean()) / (field.std() + 1e-20)


def fractal(rng, slope):
    return _field(rng, lambda radius: (radius + 1 / SIDE) ** -slope)


def smooth(rng):
    """A field whose level sets are the surfaces of organs: rough ones, or folds of one size."""
    if rng.random() < 0.5:
        return fractal(rng, rng.uniform(2.5, 4.5))
    size = log_uniform(rng, 8, 60)
    return _field(rng, lambda radius: 1 / (1 + (radius * size) ** 5))


def _distance(field, level):
    """To a level set, in voxels, near it."""
    return (field - level) / (np.linalg.norm(np.gradient(field), axis=0) + 1e-6)


def _cover(distance):
    return special.expit(4 * distance)


def layers(rng):
    """Tissues that lie within each other."""
    field = smooth(rng)
    levels = rng.normal(0.2, 0.6) + np.cumsum(rng.exponential(0.4, rng.integers(1, 4)))
    return [_cover(_distance(field, float(level) - 0.4)) for level in levels]


def walls(rng):
    return [_cover(log_uniform(rng, 0.4, 3) - abs(_distance(smooth(rng), rng.normal(0, 0.6))))]


def vessels(rng):
    """Where two surfaces meet."""
    distance = np.hypot(*(_distance(smooth(rng), rng.normal(0, 0.5)) for _ in range(2)))
    return [_cover(log_uniform(rng, 0.5, 3) - distance)]


def cells(rng):
    """Ellipsoids of about one size, from specks to organs, often with a rim."""
    size, depth = log_uniform(rng, 1, 20), np.full((SIDE,) * 3, -9, np.float32)
    for _ in range(1 + int(log_uniform(rng, 0.02, 0.25) * min((SIDE / size) ** 3 / 2, 1500))):
        radii, centre = size * np.exp(rng.normal(0, 0.25, 3)), rng.uniform(0, SIDE, 3)
        reach = radii.max() + 4
        box = tuple(slice(max(int(x - reach), 0), min(int(x + reach) + 1, SIDE)) for x in centre)
        offsets = np.moveaxis(np.mgrid[box], 0, 3) - centre
        scaled = np.linalg.norm(offsets @ Rotation.random(rng=rng).as_matrix() / radii, axis=3)
        depth[box] = np.maximum(depth[box], (1 - scaled) * size)
    depth = depth + rng.uniform(0, 0.08) * min(size, 10) * smooth(rng)
    return [_cover(depth - rim) for rim in (0, rng.uniform(0.1, 0.4) * size)[: rng.integers(1, 3)]]


def weave(rng):
    """Fibres, laminates and lattices: a few plane waves, bent a little."""
    period, waves = log_uniform(rng, 2.4, 12), 0
    for count in range(1, rng.integers(2, 5)):
        direction = Rotation.random(rng=rng).apply((2 * np.pi / period, 0, 0))
        phase = np.tensordot(direction, np.indices((SIDE,) * 3), 1)
        waves = waves + np.sin(phase + rng.uniform(0, 5) * fractal(rng, 4)) / count
    return [special.expit(rng.uniform(1, 4) * waves)]


STRUCTURES = {layers: 0.36, cells: 0.26, walls: 0.13, vessels: 0.13, weave: 0.12}


def _tissue(rng):
    """A brightness with some shading and grain."""
    brightness = rng.uniform(0, 200) * (rng.random() < 0.85)
    if rng.random() < 0.35:
        return brightness
    return brightness * (1 + log_uniform(rng, 0.02, 0.35) * fractal(rng, rng.uniform(0.7, 3)))


def specimen(rng):
    """`(SIDE, SIDE, SIDE)` on the 0-255 scale."""
    volume = np.zeros((SIDE,) * 3, np.float32) + _tissue(rng) * rng.choice((0.1, 1))
    for make in [draw(rng, STRUCTURES) for _ in range(rng.integers(1, 4))]:
        region = _cover(_distance(smooth(rng), 0) / 3) if rng.random() < 0.4 else 1
        for cover in make(rng):
            volume = volume + cover * region * (_tissue(rng) - volume)
    blur = log_uniform(rng, 0.25, 1.4) * np.array((rng.choice((1, 1, 1.5, 2.5)), 1, 1))
    volume = ndimage.gaussian_filter(np.float32(volume), blur)
    volume *= rng.uniform(120, 255) / max(volume.max(), 20)
    # A scan has noise of its own, which is counted as picture.
    own = ndimage.gaussian_filter(
        rng.standard_normal(volume.shape, np.float32), rng.uniform(0, 0.8)
    )
    return volume + own * np.float32(log_uniform(rng, 0.3, 6) / own.std())


class VolumeBank:
    def __init__(self, rng, count=1000):
        self.rng = rng
        self.volumes = torch.stack([torch.from_numpy(specimen(rng)).half() for _ in range(count)])

    def crop(self, depth, side):
        """`(1, depth, side, side)` in units of a random noise level. Some have thick slices."""
        rng = self.rng
        volume = self.volumes[rng.integers(len(self.volumes))]
        volume = volume.permute(
            *(rng.permutation(3) if rng.random() < 0.4 else (0, *rng.permutation((1, 2))))
        )
        spacing = min(int(rng.choice((1, 1, 1, 1, 2, 2, 3, 6))), SIDE // depth)
        spans = depth * spacing, side, side
        box = tuple(
            slice(at, at + span) for span in spans for at in [rng.integers(SIDE - span + 1)]
        )
        crop = volume[box].float().flip([axis for axis in range(3) if rng.random() < 0.5])
        thickness = rng.integers(1, spacing + 1)
        crop = F.avg_pool3d(crop[None], (thickness, 1, 1), (spacing, 1, 1))
        if rng.random() < 0.3:
            crop[0] += self._in_single_slices(depth, side)
        sigma = log_uniform(rng, *((8, 50) if rng.random() < 0.8 else (1.5, 110)))
        return int(rng.choice((1, 1, -1))) * (crop - crop.mean()) / sigma

    def _in_single_slices(self, depth, side):
        """A few objects that no neighbouring slice shows, so that they leave no ghosts."""
        rng, objects = self.rng, torch.zeros(depth, side, side)
        places = torch.cartesian_prod(torch.arange(side), torch.arange(side)).view(side, side, 2)
        for _ in range(rng.integers(1, 6)):
            radii = torch.tensor(log_uniform(rng, 1, 8) * np.exp(rng.normal(0, 0.3, 2)))
            offsets = (places - torch.tensor(rng.uniform(0, side, 2))) / radii
            inside = 1 - offsets.norm(float(rng.choice((2, 8))), dim=2)
            cover = (inside * radii.mean() * log_uniform(rng, 2, 12)).sigmoid()
            objects[rng.integers(depth)] += rng.normal(0, 70) * cover
        return objects
