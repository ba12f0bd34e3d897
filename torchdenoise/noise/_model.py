"""`NoiseModel`, which holds the noise's level, spectrum and defects, and its JSON file."""

import json
import math
import os
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._core import checks
from .._core._atomic import atomic_write
from .._core._containers import ChannelAxis
from .._core._devices import device_for, is_tracing, moved_to
from .._core._messages import advice
from ._fields import Field, Fields, check_per_channel
from ._planes import FREQUENCIES
from ._sampling import add_model_noise
from ._stabilisation import interpolate_variance
from .components import BY_CHANNEL, COMPONENTS, FIELDS, FLAGS, Component
from .components._base import doubts_in_words
from .components._bias import RICIAN_MEANS, RICIAN_VARIANCES

_NAMES = [field.name for field in FIELDS]
# A model's text describes its first 4 images.
_MOST_PRINTED = 4


Model = TypeVar("Model")

_FORMAT = "torchdenoise noise model"
_VERSION = max(field.since for field in FIELDS)
# A file begins with the fields that have a row for each channel.
_ORDER = sorted(FIELDS, key=lambda field: field.channel_axes != 1)
_DTYPES = {"float32": torch.float32, "float64": torch.float64}
# A larger file is refused. A measured model takes 10 kB an image.
_LARGEST_FILE = 200_000_000


class NoiseModel:
    """The noise of B images with C channels, accepted wherever `sigma` is.

    `estimate_noise` measures one; `white` and `poisson_gaussian` build one from known values.
    A model of one image suits any batch, and a model of one channel suits any image. The leading
    axes of every argument may be left out.

    Args:
        levels: `(B, C, K)` standard deviations, in the image's units.
        brightness: `(B, C, K)` increasing pixel values at which the `levels` hold. The variance is
            linear between them, constant below them, and goes on rising above them if it was.
        spectrum: `(B, C, 7)` relative amplitudes at `NoiseModel.frequencies`; None is white. With
            three colours the rows are those of luminance and two chrominances.
        correlation: `(B, 3, 3)` correlation of the noise between red, green and blue; None is none.
        **fields: Any of the attributes below.

    Attributes:
        position: `(B, h, w)` factors on the level, in a grid of any size that covers the frame.
        direction: `(B, C, 7)` anisotropy of each band of the `spectrum`, from -1 for noise that is
            smeared along the rows to 1 for noise that is smeared along the columns.
        margin: `(B,)` how far above the level of correlated noise a denoiser should aim, from 0 for
            not at all; None is 1. A camera's noise reduction leaves more noise near detail than in
            the flat parts where it is measured, and that needs about 1.
        row_stripes: `(B,)` whether each row has an offset of its own.
        column_stripes: `(B,)` whether each column has an offset of its own.
        impulses: `(B,)` whether there are hot or dead pixels, or salt and pepper.
        mosaic: `(B,)` whether the image's one channel is a 2 x 2 mosaic of colours. C is then 1, or
            4 for the sites in reading order.
        unrelated_channels: `(B,)` whether three channels are separate images rather than colours.
        clipping: `(B, 2)` the lowest and the highest value, at which the noise was cut off. An end
            that was not is infinite. The `levels` are those before the cut.
        tone_curve: `(B, 2)` how strongly a tone curve has darkened the noise (0.6 for sRGB), and
            the pixel value of black.
        magnitude: `(B,)` the noise in the real and imaginary parts of a signal whose magnitude the
            image is, as in MRI. It lifts the dark parts; see `rician`.
        tails: `(B, 2)` whether the noise's dark and its bright tail are heavy, as those of speckle on
            a logarithmic scale are. Lone outliers on that side are then clipped first.
        blanks: `(B,)` whether large regions of one exact value are kept as they are.
        doubts: `(B,)` what the check of a measurement has refused; `warnings` has it in words.

    >>> round(float(NoiseModel.poisson_gaussian(gain=2, read_noise=3).level_at(8)), 3)
    5.0
    """

    frequencies = FREQUENCIES

    levels: Tensor
    brightness: Tensor
    spectrum: Tensor
    correlation: Tensor | None
    position: Tensor | None
    direction: Tensor | None
    margin: Tensor | None
    row_stripes: Tensor
    column_stripes: Tensor
    impulses: Tensor
    mosaic: Tensor
    unrelated_channels: Tensor
    clipping: Tensor | None
    tone_curve: Tensor | None
    magnitude: Tensor | None
    tails: Tensor | None
    blanks: Tensor | None
    doubts: Tensor | None

    def __init__(
        self,
        levels: Any,
        brightness: Any = None,
        spectrum: Any = None,
        correlation: Any = None,
        **fields: Any,
    ) -> None:
        fields |= {"levels": levels, "brightness": brightness, "spectrum": spectrum}
        self.__setstate__(_checked(fields | {"correlation": correlation}))

    @classmethod
    def _from_fields(cls, **fields: Tensor | None) -> "NoiseModel":
        """Build one from tensors of the full shapes. It checks nothing, as that would wait for a GPU."""
        model = cls.__new__(cls)
        model.__setstate__(fields)
        return model

    @classmethod
    def _joined(cls, models: Sequence["NoiseModel"]) -> "NoiseModel":
        """Join the rows of models whose fields have the same shapes."""
        rows = [model._fields() for model in models]
        return cls._from_fields(
            **{name: torch.cat([row[name] for row in rows]) for name in rows[0]}
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # A pickle from an earlier release has fewer fields.
        defaults: dict[str, Any] = dict.fromkeys(_NAMES)
        if missing := [name for name in FLAGS if name not in fields]:
            never = torch.zeros_like(fields["levels"][:, 0, 0], dtype=torch.bool)
            defaults |= dict.fromkeys(missing, never)
        # One by one, as the compiler of PyTorch 2.11 cannot trace an update of `vars`.
        for name, value in (defaults | fields).items():
            object.__setattr__(self, name, value)

    def _fields(self) -> Fields:
        """Return the fields that are not None."""
        return {name: x for name in _NAMES if (x := getattr(self, name)) is not None}

    def _with(self, **fields: Tensor | None) -> "NoiseModel":
        """Replace fields, without the checks of `replace`."""
        return self._from_fields(**self._fields() | fields)

    def _components(self) -> list[Component]:
        return [component for component in COMPONENTS if getattr(self, component.name) is not None]

    def _on(self, device: torch.device) -> "NoiseModel":
        """Return this model with its tensors on a device."""
        if self.levels.device == device:
            return self
        device = device_for(self.levels.dtype, device)
        return self._from_fields(**{k: moved_to(x, device) for k, x in self._fields().items()})

    def _like(self, values: Tensor) -> "NoiseModel":
        """Return a copy with a row for each image of `values`, on their device and in their dtype."""
        fields = self._fields()
        for name, field in fields.items():
            field = moved_to(field if name in FLAGS else field.to(values.dtype), values.device)
            has_all_rows = not is_tracing() and len(field) == len(values)
            fields[name] = (
                field if has_all_rows else field.expand(values.shape[0], *field.shape[1:])
            )
        return self._from_fields(**fields)

    @classmethod
    def white(cls, sigma: Any) -> "NoiseModel":
        """Build a model of white noise.

        Args:
            sigma: Its standard deviation in the image's units, or one for each channel.

        Returns:
            A model of one image.
        """
        return cls(check_per_channel("sigma", sigma, least=0))

    @classmethod
    def poisson_gaussian(cls, gain: Any, read_noise: Any = 0, offset: Any = 0) -> "NoiseModel":
        """Build a model of a sensor's noise, of variance `gain` (value - `offset`) + `read_noise`².

        Each argument is in the image's units, and is a number or one number for each channel.

        Args:
            gain: The value of one photon.
            read_noise: The standard deviation in the dark.
            offset: The value of no light.

        Returns:
            A model of one image.
        """
        step = check_per_channel("gain", gain, least=0)
        floor = check_per_channel("read_noise", read_noise, least=0).to(step.device)
        black = check_per_channel("offset", offset).to(step.device)
        if len({each.shape[1] for each in (step, floor, black)} - {1}) > 1:
            raise ValueError("gain, read_noise and offset differ in length; pass one per channel.")
        # A span that neither the offset nor the read noise can round away.
        span = 100 * step + floor + black.abs()
        rise = span * torch.arange(2, device=step.device)
        return cls(torch.hypot(step.sqrt() * rise.sqrt(), floor), black + rise)

    @classmethod
    def rician(cls, sigma: Any) -> "NoiseModel":
        """Build a model of the noise in an MRI magnitude image, whose bias is removed with it.

        Args:
            sigma: The standard deviation in each of the real and imaginary parts, in the image's
                units. In empty background, it is 0.8 times the mean.

        Returns:
            A model of one image.
        """
        level = check_per_channel("sigma", sigma, least=0)
        if level.numel() > 1:
            raise ValueError("sigma has several values; pass one number for a magnitude image.")
        means, variances = level.new_tensor(RICIAN_MEANS), level.new_tensor(RICIAN_VARIANCES)
        return cls(level * variances.sqrt(), level * means, magnitude=level)

    @property
    def sigma(self) -> Tensor:
        """Return the typical level of each image and channel, `(B, C)`: the mean of `levels`."""
        return self.levels.mean(2)

    def level_at(self, brightness: Any) -> Tensor:
        """Return the standard deviation at a pixel value.

        Args:
            brightness: One value, or N of them, in the image's units.

        Returns:
            `(B, C)` levels, or `(B, C, N)`.
        """
        values = torch.as_tensor(brightness, dtype=self.levels.dtype, device=self.levels.device)
        shape = self.levels.shape[:2]
        return self._levels_at(values.reshape(-1).expand(*shape, -1)).reshape(*shape, *values.shape)

    def _levels_at(self, values: Tensor) -> Tensor:
        """Return the level at each of `(B, C, N)` values."""
        knots, levels = (x.expand(*values.shape[:2], -1) for x in (self.brightness, self.levels))
        scale = levels.amax(2, keepdim=True).clamp(min=torch.finfo(values.dtype).tiny)
        return interpolate_variance(knots, (levels / scale).square(), values).sqrt() * scale

    def sample(
        self,
        image: Any,
        *,
        generator: torch.Generator | None = None,
        channel_axis: ChannelAxis = ...,
    ) -> Any:
        """Add noise that is drawn from the model. The manual lists what is drawn for each defect.

        Args:
            image: A clean tensor, array or PIL image, in the model's units and laid out as for `denoise`.
            generator: The source of random numbers, on any device. None is PyTorch's global one.
            channel_axis: The axis of the channels, as in `denoise`.

        Returns:
            A noisy image of the same kind, shape, dtype and device. Integers are rounded and saturated,
            and a masked array keeps its mask.

        >>> noisy = NoiseModel.white(5).sample(torch.zeros(200, 200), generator=torch.Generator())
        >>> round(float(noisy.std()))
        5
        """
        return add_model_noise(self, image, generator, channel_axis)

    def _with_channels(self, count: int) -> "NoiseModel":
        """Repeat the one channel `count` times, or take the first of a mosaic's four."""
        if self.levels.shape[1] == count:
            return self
        rows = {name: x for name, x in self._fields().items() if name in BY_CHANNEL}
        return self._with(**{name: x[:, :count].expand(-1, count, -1) for name, x in rows.items()})

    def _for_planes(self, values: Tensor, active: Collection[str]) -> "NoiseModel":
        """Return `_like`, with a row for each channel, or for each site of a mosaic."""
        return self._like(values)._with_channels(4 if "mosaic" in active else values.shape[1])

    def _channels_as_images(self, repeats: int) -> "NoiseModel":
        """Convert the model of one image's C channels to that of `repeats` times C grey images."""
        rows = {name: x for name, x in self._fields().items() if name in BY_CHANNEL}
        rows = {name: x[0, :, None].repeat(repeats, 1, 1) for name, x in rows.items()}
        firsts = self.levels.new_zeros(self.levels.shape[1] * repeats, dtype=torch.long)
        return self[firsts]._with(correlation=None, **rows)

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, images: int | slice | Sequence[int] | Tensor) -> "NoiseModel":
        """Select the model of one image, or of several."""
        if isinstance(images, list) and images and all(type(image) is int for image in images):
            images = torch.tensor(images, device="cpu")
        # One upload serves all fields.
        if isinstance(images, Tensor) and images.device.type == "cpu":
            images = images.to(self.levels.device, non_blocking=True)
        fields = {name: x[images] for name, x in self._fields().items()}
        if fields["levels"].ndim == 2:
            fields = {name: each[None] for name, each in fields.items()}
        return self._from_fields(**fields)

    def replace(self, **fields: Any) -> "NoiseModel":
        """Return a copy with some fields replaced, or switched off by False.

        Args:
            **fields: Any of the constructor's arguments.

        Returns:
            The new model.

        >>> NoiseModel.white(5).replace(impulses=True).summary()
        'σ 5, white, hot or dead pixels'
        """
        own: dict[str, Any] = self._fields()
        if fields.get("mosaic") is False and self.mosaic.any():
            own |= {name: own[name].mean(1, keepdim=True) for name in ("levels", "brightness")}
            own |= {"spectrum": None, "direction": None}
        return NoiseModel(**own | fields)

    def rescaled(self, scale: float, offset: float = 0) -> "NoiseModel":
        """Convert the model to other units.

        Args:
            scale: The factor on the image's values, such as 1 / 255 from bytes to floats.
            offset: What is then added to them.

        Returns:
            The model of `scale * image + offset`.

        >>> NoiseModel.white(25.5).rescaled(1 / 255).summary()
        'σ 0.1, white'
        """
        scale, offset = checks.positive("scale", scale), checks.number("offset", offset, -math.inf)
        fields = {"levels": self.levels * scale, "brightness": self.brightness * scale + offset}
        if self.clipping is not None:
            fields["clipping"] = self.clipping * scale + offset
        if self.tone_curve is not None:
            strength, black = self.tone_curve.unbind(1)
            fields["tone_curve"] = torch.stack((strength, black * scale + offset), 1)
        if self.magnitude is not None:
            if offset and self.magnitude.any():
                raise ValueError(
                    "offset is not 0, but a magnitude image starts at 0; leave it out."
                )
            fields["magnitude"] = self.magnitude * scale
        return self.replace(**fields)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON.

        Args:
            path: The file, which is written whole or not at all.
        """
        write_model(path, self._fields())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "NoiseModel":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: The JSON file.

        Returns:
            The model, on the CPU.
        """
        return read_model(path, cls)

    def summary(self) -> str:
        """Describe the model in one line.

        Returns a text such as "σ 4.1, 3.2, 4.4, correlated, hot or dead pixels".
        """
        words = {
            name: x
            for component in self._components()
            for name, x in component.describe(self).items()
        }
        return ", ".join(words[name] for name in _NAMES if name in words)

    def warnings(self) -> list[str]:
        """List what the measurement has refused or doubts.

        Returns one sentence for each such thing.
        """
        return [sentence for _, sentence in doubts_in_words(self)]

    def plane_names(self) -> list[str]:
        """Name the planes that the rows of `spectrum` describe.

        Returns one name for each row.
        """
        count = self.levels.shape[1]
        if count == 3 and not self.unrelated_channels.all():
            return ["luminance", "red-blue", "green-magenta"]
        return [f"{'site' if self.mosaic.any() else 'channel'} {index}" for index in range(count)]

    def __repr__(self) -> str:
        if len(self) == 0:
            return "NoiseModel(no images)"
        components, lines = sorted(self._components(), key=lambda x: x.fields[0].rank), []
        for image in range(min(len(self), _MOST_PRINTED)):
            own = self[image]
            lines.append(f"  image {image}: {own.summary()}")
            lines += [f"    {line}" for component in components for line in component.details(own)]
        if len(self) > _MOST_PRINTED:
            lines.append(f"  and {len(self) - _MOST_PRINTED} more")
        return "\n".join(["NoiseModel(", *lines, ")"])


def _checked(given: dict[str, Any]) -> Fields:
    """Convert the constructor's arguments to tensors with one B, one C and one device."""
    for name in given.keys() - set(_NAMES):
        raise TypeError(f"a NoiseModel has no field {name!r}; pass any of {', '.join(_NAMES)}.")
    fields = {name: x for component in COMPONENTS for name, x in component.checked(given).items()}
    with_channels = [x.name for x in FIELDS if x.channel_axes and x.name in fields]
    try:
        (images,) = torch.broadcast_shapes(*(field.shape[:1] for field in fields.values()))
        (channels,) = torch.broadcast_shapes(*(fields[name].shape[1:2] for name in with_channels))
    except RuntimeError:
        shapes = ", ".join(f"{name} {tuple(each.shape)}" for name, each in fields.items())
        raise ValueError(f"the model's fields have shapes {shapes}; pass one B and C.") from None
    device = fields["levels"].device
    dtype = torch.promote_types(fields["levels"].dtype, fields["brightness"].dtype)
    for name, each in fields.items():
        shape = (channels, -1) if name in BY_CHANNEL else each.shape[1:]
        each = each.to(device, torch.bool if name in FLAGS else dtype)
        fields[name] = each.expand(images, *shape).clone()
    return fields


def write_model(path: str | os.PathLike[str], tensors: Fields) -> None:
    precision = str(tensors["levels"].dtype).removeprefix("torch.")
    fields: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "dtype": precision}
    fields |= {
        x.name: _as_json(tensors[x.name].tolist()) if x.name in tensors else None for x in _ORDER
    }
    lines = ",\n".join(f' "{name}": {json.dumps(value)}' for name, value in fields.items())
    with atomic_write(path) as file:
        file.write(f"{{\n{lines}\n}}\n".encode())


def _as_json(values: Any) -> Any:
    """Replace infinite values by None, as JSON has no infinity."""
    if isinstance(values, list):
        return [_as_json(value) for value in values]
    return None if math.isinf(values) else values


def read_model(path: str | os.PathLike[str], build: Callable[..., Model]) -> Model:
    def damaged(reason: object) -> ValueError:
        return ValueError(
            advice(
                f"{path} is damaged or is no noise model: {str(reason).rstrip('.')}. Pass a file that ",
                "`torchdenoise noise` or NoiseModel.save wrote.",
                "`torchdenoise noise` wrote.",
            )
        )

    with open(path, "rb") as file:
        text = file.read(_LARGEST_FILE + 1)
    if len(text) > _LARGEST_FILE:
        raise damaged(f"it is over {_LARGEST_FILE // 10**6} MB, the limit")
    try:
        fields = json.loads(text)
    except json.JSONDecodeError as error:
        raise damaged(f"line {error.lineno}, column {error.colno}: {error.msg}") from None
    except (ValueError, RecursionError):
        raise damaged("it is no JSON text") from None
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise damaged(f'the field "format" is not "{_FORMAT}"')
    version: Any = fields.get("version")
    is_known = version in range(1, _VERSION + 1)
    if type(version) not in (int, float) or (not is_known and type(version) is float):
        raise damaged('the field "version" is no whole number')
    if not is_known:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{_VERSION}; upgrade torchdenoise."
        )
    try:
        return build(**{x.name: _tensor(x, fields) for x in _ORDER if x.since <= version})
    except (ValueError, TypeError) as error:
        raise damaged(error) from None


def _tensor(field: Field, fields: dict[str, Any]) -> torch.Tensor | None:
    name = field.name
    if str(fields.get("dtype")) not in _DTYPES:
        raise ValueError(f'the field "dtype" is none of {", ".join(_DTYPES)}')
    if name not in fields or (name == "levels" and fields[name] is None):
        raise ValueError(f'the field "{name}" is missing')
    value = fields[name]
    if value is None:
        return None
    try:
        value = field.from_json(value) if field.from_json else value
        return torch.tensor(value, dtype=_DTYPES[fields["dtype"]], device="cpu")
    except (ValueError, TypeError, RuntimeError, OverflowError):
        raise ValueError(f'the field "{name}" is no array of numbers') from None
