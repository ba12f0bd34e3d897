"""A description of noise: by channel, by brightness and by frequency."""

import json
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._atomic import atomic_write
from .._tensors import plain_tensor
from ._curve import interpolate_variance
from ._spectrum import FREQUENCIES

_FORMAT = "torchdenoise noise model"
_VERSION = 1
_FIELDS = ("levels", "brightness", "spectrum", "correlation")
_MOST_PRINTED = 4


class NoiseModel:
    """The noise of B images with C channels, accepted wherever `sigma` is.

    `estimate_noise` measures one; `white` and `poisson_gaussian` build one from known values.
    A model of one image suits any batch, and a model of one channel suits any image.

    Args:
        levels: `(B, C, K)` standard deviations, in the image's units. Leading axes may be left out.
        brightness: `(B, C, K)` increasing pixel values at which the `levels` hold. The variance is
            linear between them, constant below them, and goes on rising above them if it was.
        spectrum: `(B, C, 7)` relative amplitudes at `NoiseModel.frequencies`; None is white. With
            three channels the rows are those of luminance and two chrominances.
        correlation: `(B, 3, 3)` correlation of the noise between red, green and blue; None is none.

    >>> round(float(NoiseModel.poisson_gaussian(gain=2, read_noise=3).level_at(8)), 3)
    5.0
    """

    frequencies = FREQUENCIES

    def __init__(
        self, levels: Any, brightness: Any = None, spectrum: Any = None, correlation: Any = None
    ) -> None:
        own = _table("levels", levels, least=0)
        if brightness is None and own.shape[2] > 1:
            raise ValueError(
                f"levels has {own.shape[2]} values for each channel; pass the brightness of each, "
                "or use NoiseModel.white for one level per channel."
            )
        knots = own.new_zeros(1, 1, 1) if brightness is None else _table("brightness", brightness)
        if knots.shape[2] != own.shape[2] or (knots.diff() < 0).any():
            raise ValueError(f"brightness must be {own.shape[2]} increasing values, one per level.")
        bands = own.new_ones(1, 1, len(FREQUENCIES))
        bands = bands if spectrum is None else _table("spectrum", spectrum, least=0)
        if bands.shape[2] != len(FREQUENCIES) or (bands.amax(2) == 0).any():
            raise ValueError(
                f"spectrum must be {len(FREQUENCIES)} amplitudes, not all 0, at {FREQUENCIES} "
                "cycles per pixel."
            )
        between = None if correlation is None else _correlation(correlation)
        parts = [own, knots, bands] + ([] if between is None else [between])
        try:
            shape = torch.broadcast_shapes(*(each.shape[:2] for each in parts))
        except RuntimeError:
            shapes = ", ".join(str(tuple(each.shape)) for each in parts)
            raise ValueError(f"the model's parts have shapes {shapes}; pass one B and C.") from None
        dtype = torch.promote_types(own.dtype, knots.dtype)
        self.levels, self.brightness, self.spectrum, *rest = (
            each.to(own.device, dtype).expand(*shape, -1).clone() for each in parts
        )
        self.correlation = rest[0] if rest else None

    @classmethod
    def white(cls, sigma: Any) -> "NoiseModel":
        """White noise of one level, or of one level for each channel."""
        return cls(_per_channel("sigma", sigma, least=0))

    @classmethod
    def poisson_gaussian(cls, gain: Any, read_noise: Any = 0, offset: Any = 0) -> "NoiseModel":
        """A sensor's noise, of variance `gain` (value - `offset`) + `read_noise`².

        `gain` is the value of one photon, and `offset` that of none. Each is in the image's
        units, and is a number or one number for each channel.
        """
        step = _per_channel("gain", gain, least=0)
        floor = _per_channel("read_noise", read_noise, least=0).to(step.device)
        black = _per_channel("offset", offset).to(step.device)
        if len({each.shape[1] for each in (step, floor, black)} - {1}) > 1:
            raise ValueError("gain, read_noise and offset differ in length; pass one per channel.")
        # A span that neither the offset nor the read noise can round away.
        span = 100 * step + floor + black.abs()
        rise = span * torch.arange(2, device=step.device)
        return cls(torch.hypot(step.sqrt() * rise.sqrt(), floor), black + rise)

    @property
    def sigma(self) -> Tensor:
        """The typical level of each image and channel, `(B, C)`: the mean of `levels`."""
        return self.levels.mean(2)

    def level_at(self, brightness: Any) -> Tensor:
        """The standard deviation at a pixel value, `(B, C)`, or at N values, `(B, C, N)`."""
        values = torch.as_tensor(brightness, dtype=self.levels.dtype, device=self.levels.device)
        scale = self.levels.amax(2, keepdim=True).clamp(min=torch.finfo(values.dtype).tiny)
        points = values.reshape(-1).expand(*scale.shape[:2], -1)
        variance = interpolate_variance(self.brightness, (self.levels / scale).square(), points)
        return (variance.sqrt() * scale).reshape(*scale.shape[:2], *values.shape)

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, images: int | slice) -> "NoiseModel":
        """The model of one image, or of a run of them."""
        parts = (getattr(self, name) for name in _FIELDS)
        return NoiseModel(*(None if each is None else each[images] for each in parts))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON."""
        parts = {name: getattr(self, name) for name in _FIELDS}
        fields = {name: None if part is None else part.tolist() for name, part in parts.items()}
        precision = str(self.levels.dtype).removeprefix("torch.")
        text = json.dumps({"format": _FORMAT, "version": _VERSION, "dtype": precision, **fields})
        with atomic_write(path) as file:
            file.write(text.encode() + b"\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "NoiseModel":
        """Read what `save` wrote."""
        with open(path, "rb") as file:
            try:
                fields = json.load(file)
                if fields["format"] != _FORMAT:
                    raise ValueError("it has another format")
                if (version := fields["version"]) == _VERSION:
                    dtype = {"float32": torch.float32, "float64": torch.float64}[fields["dtype"]]
                    parts = (fields[name] for name in _FIELDS)
                    return cls(*(x if x is None else torch.tensor(x, dtype=dtype) for x in parts))
                if not isinstance(version, int):
                    raise ValueError("its version is no whole number")
            except (ValueError, TypeError, KeyError, RuntimeError) as error:
                raise ValueError(
                    f"{path} is damaged or is no noise model; pass a file from NoiseModel.save."
                ) from error
        raise ValueError(
            f"{path} has format version {version}, and this release reads version {_VERSION}; "
            "upgrade torchdenoise."
        )

    def summary(self) -> str:
        """One line, such as "σ 4.1, 3.2, 4.4, correlated"."""
        lowest, highest = self.levels.amin(2), self.levels.amax(2)
        text = "σ " + ", ".join(f"{level:.3g}" for level in self.sigma.mean(0).tolist())
        if (highest > 1.25 * lowest).any():
            text += f" ({float(lowest.min()):.3g} to {float(highest.max()):.3g} by brightness)"
        white = bool((self.spectrum.amax(2) <= 1.25 * self.spectrum.amin(2)).all())
        return text + (", white" if white else ", correlated")

    def __repr__(self) -> str:
        if len(self) == 0:
            return "NoiseModel(no images)"
        lines = []
        for image in range(min(len(self), _MOST_PRINTED)):
            lines.append(f"  image {image}: {self[image].summary()}")
            for channel, levels in enumerate(self.levels[image]):
                if levels.amax() > 1.05 * levels.amin():
                    picks = sorted({0, len(levels) // 2, len(levels) - 1})
                    knots = self.brightness[image, channel]
                    pairs = ", ".join(f"{levels[k]:.3g} at {knots[k]:.5g}" for k in picks)
                    lines.append(f"    channel {channel}: σ {pairs}")
            for name, bands in zip(self.plane_names(), self.spectrum[image], strict=True):
                if bands.amax() > 1.05 * bands.amin():
                    amplitudes = " ".join(f"{each:.2f}" for each in bands.tolist())
                    lines.append(f"    {name}, coarse to fine: {amplitudes}")
        lines += [f"  and {len(self) - _MOST_PRINTED} more"] * (len(self) > _MOST_PRINTED)
        return "\n".join(["NoiseModel(", *lines, ")"])

    def plane_names(self) -> list[str]:
        """What the rows of `spectrum` describe."""
        count = self.levels.shape[1]
        colour = ["luminance", "red-blue", "green-magenta"]
        return colour if count == 3 else [f"channel {index}" for index in range(count)]


def _table(name: str, given: Any, least: float = -np.inf) -> Tensor:
    if isinstance(given, Tensor):
        values = plain_tensor(given)
        values = values if values.dtype == torch.float64 else values.float()
    else:
        try:
            values = torch.from_numpy(np.array(given, dtype=np.float64))
        except (ValueError, TypeError):
            raise TypeError(f"{name} is {given!r}; pass a number or an array of them.") from None
        values = values.float() if values.numel() and values.abs().amax() < 1 << 24 else values
    if values.ndim > 3 or 0 in values.shape[-2:]:
        raise ValueError(f"{name} has shape {tuple(values.shape)}; pass at most (B, C, K) values.")
    if not (values.isfinite() & (values >= least)).all():
        raise ValueError(
            f"{name} holds NaN, infinity or a value below {least:g}; pass finite values from there."
        )
    return values[(None,) * (3 - values.ndim)]


def _per_channel(name: str, given: Any, least: float = -np.inf) -> Tensor:
    values = _table(name, given, least)
    if values.shape[:2] != (1, 1):
        raise ValueError(f"{name} has several axes; pass a number, or one for each channel.")
    return values.mT


def _correlation(given: Any) -> Tensor:
    matrix = _table("correlation", given, least=-1.001)
    fits = matrix.shape[1:] == (3, 3) and bool(((matrix - matrix.mT).abs() < 1e-3).all())
    if not fits or (matrix > 1.001).any() or (matrix.diagonal(dim1=1, dim2=2) < 0.999).any():
        raise ValueError("correlation must be a symmetric 3 x 3 matrix with ones on its diagonal.")
    return matrix
