"""Point spread functions for `deblur`: float32 tensors that sum to 1, with their centre at `size // 2`.

Lengths are in pixels unless they are named otherwise. Angles are in degrees, anticlockwise from the
right as the picture is shown.
"""

import math

import torch
from torch import Tensor

from ._core import checks
from ._core._messages import advice

__all__ = ["disc", "gaussian", "motion", "widefield"]

# A longer blur, in pixels, is taken for a mistake in the units.
_LARGEST = 500
# A shape's coverage of a pixel is counted on a grid of 16 x 16 points.
_FINE = 16
# The diffraction integral is summed over 400 radii of the pupil.
_PUPIL_POINTS = 400
# A volume's default window reaches 6 focal depths, as the haze comes from that far.
_DEPTHS = 6
# The window's sides hold the cones of light at that distance, up to this length.
_LARGEST_DEFAULT = 127


def gaussian(width: float, other_width: float | None = None, angle: float = 0.0) -> Tensor:
    """Build the PSF of a soft lens, or of atmospheric seeing.

    Args:
        width: The standard deviation along `angle`. The full width at half maximum is 2.355 times it.
        other_width: The standard deviation across that. None is the same.
        angle: The direction of `width`.

    Returns:
        `(k, k)`, out to four widths.

    >>> gaussian(1.5).shape
    torch.Size([13, 13])
    """
    width = _length("width", width)
    other = width if other_width is None else _length("other_width", other_width)
    reach = math.ceil(4 * max(width, other))
    if other == width:  # It is separable, which is far quicker for a wide one.
        checks.number("angle", angle, -math.inf)
        steps = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu")
        profile = _unit((steps / width).square().div(-2).exp())
        return torch.outer(profile, profile)
    along, across = _turned_grid(reach, 1, angle)
    return _unit(along.div_(width).square_().add_(across.div_(other).square_()).div_(-2).exp_())


def disc(radius: float) -> Tensor:
    """Build the PSF of a lens that is out of focus.

    Args:
        radius: Half the width of the disc that a point becomes.

    Returns:
        `(k, k)`.

    >>> disc(3).shape
    torch.Size([7, 7])
    """
    radius = max(_length("radius", radius), 0.25)
    fine = _FINE if radius < 50 else 2
    inside = torch.hypot(*_turned_grid(math.ceil(radius - 0.5), fine, 0)) <= radius
    return _unit(torch.nn.functional.avg_pool2d(inside.double()[None], fine)[0])


def motion(length: float, angle: float = 0.0) -> Tensor:
    """Build the PSF of a straight, even movement.

    Args:
        length: The length of the streak that a point becomes.
        angle: Its direction.

    Returns:
        `(k, k)`.

    >>> motion(3)[1]
    tensor([0.3333, 0.3333, 0.3333])
    """
    length = max(_length("length", length), 1)
    fine = _FINE if length < 100 else 2
    along, across = _turned_grid(math.ceil(math.hypot(length, 1) / 2 - 0.6), fine, angle)
    inside = (along.abs() <= length / 2) & (across.abs() <= 0.5)
    return _unit(torch.nn.functional.avg_pool2d(inside.double()[None], fine)[0])


def widefield(
    aperture: float,
    wavelength: float,
    voxel_size: float | tuple[float, ...],
    *,
    refractive_index: float | None = None,
    shape: tuple[int, ...] | None = None,
) -> Tensor:
    """Build the PSF of a widefield microscope, by scalar diffraction with no aberration.

    At a distance z from the focus, the phase across the pupil is k z √(n² - NA² ρ²), as in the model
    of Gibson and Lanni. That holds at high apertures too.

    Args:
        aperture: The objective's numerical aperture.
        wavelength: That of the emitted light, in the unit of `voxel_size`.
        voxel_size: The side of a pixel in the specimen, for the plane in focus. For a volume,
            `(step, side)` or `(step, height, width)`, with the step from slice to slice first.
        refractive_index: That of the immersion. None is air up to an aperture of 0.95, water up to
            1.27, and else oil.
        shape: The result's. None holds the rings, and in a volume the cones, that matter.

    Returns:
        `(h, w)`, or `(d, h, w)`.

    >>> widefield(1.2, 0.52, (0.2, 0.09), shape=(15, 25, 25)).argmax().item() == 15 * 25 * 25 // 2
    True
    """
    aperture = checks.positive("aperture", aperture)
    wavelength = checks.positive("wavelength", wavelength)
    usual = 1.0 if aperture <= 0.95 else 1.33 if aperture <= 1.27 else 1.515
    index = checks.number(
        "refractive_index", usual if refractive_index is None else refractive_index, aperture
    )
    given = tuple(voxel_size) if isinstance(voxel_size, tuple | list) else (voxel_size,)
    if not 1 <= len(given) <= 3:
        raise ValueError(f"voxel_size is {voxel_size}; pass one, two or three lengths.")
    sizes = [checks.positive("voxel_size", each) for each in given]
    sizes = sizes if len(sizes) == 3 else [*sizes, sizes[-1]]

    # The cones' half angle θ has sin θ = aperture / index. The axial resolution follows from it.
    cosine = math.sqrt(1 - (aperture / index) ** 2)
    resolution, focal_depth = wavelength / aperture, wavelength / (index * (1 - cosine))
    reaches = [4 * resolution] * 2
    if len(sizes) == 3:
        reach = _DEPTHS * focal_depth
        reaches = [reach, *[max(reach * aperture / index, 4 * resolution)] * 2]
    if shape is None:
        shape = tuple(
            2 * math.ceil(reach / size) + 1 for reach, size in zip(reaches, sizes, strict=True)
        )
        # With finer pixels, the units are likely mixed, and the shape is refused below.
        if 4 * resolution / sizes[-1] <= _LARGEST / 2:
            shape = tuple(min(side, _LARGEST_DEFAULT) for side in shape)
    if len(shape) != len(sizes) or not 1 <= min(shape) <= max(shape) <= _LARGEST:
        raise ValueError(
            advice(
                f"the PSF would have shape {shape}; pass {len(sizes)} sides of at most {_LARGEST}, and ",
                "wavelength and voxel_size in one unit.",
                "all of --widefield's lengths in one unit.",
            )
        )
    *depth, down, across = (
        (torch.arange(side, dtype=torch.float64, device="cpu") - side // 2) * size
        for side, size in zip(shape, sizes, strict=True)
    )
    radii, places = torch.hypot(down[:, None], across).unique(return_inverse=True)
    pupil = (torch.arange(_PUPIL_POINTS, dtype=torch.float64, device="cpu") + 0.5) / _PUPIL_POINTS
    rings = torch.special.bessel_j0(2 * math.pi / resolution * radii[:, None] * pupil) * pupil
    path = index * (1 - (aperture / index * pupil[:, None]) ** 2).sqrt()
    defocus = (
        2 * math.pi / wavelength * (path - index) * (depth[0] if depth else pupil.new_zeros(1))
    )
    intensity = (rings @ defocus.cos()).square() + (rings @ defocus.sin()).square()
    return _unit(intensity[places].movedim(2, 0).reshape(shape))


def _length(name: str, value: float) -> float:
    return checks.number(name, checks.positive(name, value), 0, _LARGEST)


def _turned_grid(reach: int, fine: int, angle: float) -> tuple[Tensor, Tensor]:
    radians = math.radians(checks.number("angle", angle, -math.inf))
    side = 2 * reach + 1
    right = (torch.arange(fine * side, dtype=torch.float64, device="cpu") + 0.5) / fine - side / 2
    up = -right[:, None]
    cosine, sine = math.cos(radians), math.sin(radians)
    return right * cosine + up * sine, up * cosine - right * sine


def _unit(values: Tensor) -> Tensor:
    return (values / values.sum()).float()
