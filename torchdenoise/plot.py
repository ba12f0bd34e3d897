"""Figures like those of the papers, drawn with Matplotlib.

Each function takes single grey or RGB images, of any kind that `denoise` takes, and returns its
`Figure`.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ._calls._estimates import estimate_noise
from ._core import checks
from ._core._containers import unpack
from ._core._devices import plain_arithmetic
from ._core._messages import require
from ._core._tensors import as_batch
from .denoisers import KLLD, Dictionary, SteeringKernel
from .denoisers._dictionary import shipped_dictionary
from .denoisers._pipeline import unit_noise_image
from .noise import NoiseModel
from .noise._sigma import Sigma
from .ops import mirror_pad, steering_kernels

__all__ = ["atoms", "clusters", "compare", "convergence", "error", "kernels", "noise"]


def compare(
    noisy: Any,
    results: Mapping[str, Any],
    reference: Any = None,
    *,
    zoom: tuple[int, int, int] | None = None,
) -> Any:
    """Show results side by side, each above a zoom and its residual, which should hold no signal.

    Args:
        noisy: One grey or RGB image.
        results: Its denoised versions, by name.
        reference: The truth, which adds each one's RMSE.
        zoom: The (top, left, side) of the enlarged part, in pixels. None is the middle.

    Returns:
        The Matplotlib figure.
    """
    given = _single(noisy)
    images = {"noisy": given} | {name: _single(each, given) for name, each in results.items()}
    clean = None if reference is None else _single(reference, given)
    height, width = given.shape[1:]
    quarter = max(min(height, width) // 4, 1)
    top, left, side = zoom or ((height - quarter) // 2, (width - quarter) // 2, quarter)
    if not (0 <= top < height and 0 <= left < width and side > 0):
        raise ValueError(
            f"zoom is {zoom}; pass (top, left, side) within {height} x {width} pixels."
        )
    shown = _range(list(images.values())[-1] if clean is None else clean)
    reach = 4 * max(_rms(given - image) for image in images.values())
    figure, axes = _figure(3, len(images), 3.2, 3.2)
    for (name, image), column in zip(images.items(), axes.T, strict=True):
        error = "" if clean is None else f", RMSE {_rms(image - clean):.3g}"
        _show(column[0], image, shown, name + error)
        frame = _pyplot().Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color="yellow")
        column[0].add_patch(frame)
        _show(column[1], image[:, top : top + side, left : left + side], shown, "zoom")
        column[2].set_axis_off()
        if image is not given:
            _show(column[2], given - image, (-reach, reach), f"residual, ±{reach:.3g}")
    return figure


def kernels(
    image: Any, sigma: Sigma = None, *, model: SteeringKernel | None = None, spacing: int = 24
) -> Any:
    """Draw the last pass's steering kernels over the image.

    Args:
        image: One grey or RGB image.
        sigma: Its noise, in its own units. None measures it.
        model: The module whose kernels to show. None has the default options.
        spacing: The pixels from one kernel to the next.

    Returns:
        The Matplotlib figure.
    """
    model, given = model or SteeringKernel(), _single(image)
    size = model.kernel_size
    step = max(checks.integer("spacing", spacing), size)
    with plain_arithmetic(given.device):
        *_, (_, matrices) = model._passes(unit_noise_image(model, given, sigma))
        padded = mirror_pad(matrices, size // 2)
        rows, columns = (
            torch.arange(min(step, side) // 2, side, step, device=given.device)
            for side in given.shape[1:]
        )
        places = (rows[:, None] * padded.shape[3] + columns).flatten()
        weights = steering_kernels(padded, places, model.h, size)[0]
    weights = (weights / weights.amax(1, keepdim=True)).view(len(rows), len(columns), size, size)
    sheet = F.pad(weights, (0, step - size) * 2).transpose(1, 2).flatten(2).flatten(0, 1)
    figure, ((axis,),) = _figure(1, 1, 7, 7)
    _show(axis, given, _range(given), "steering kernels")
    top, left = int(rows[0]) - size // 2 - 0.5, int(columns[0]) - size // 2 - 0.5
    extent = (left, left + sheet.shape[1], top + sheet.shape[0], top)
    axis.imshow(sheet.numpy(), cmap="autumn", alpha=sheet.numpy() ** 0.7, extent=extent)
    axis.set(xlim=(-0.5, given.shape[2] - 0.5), ylim=(given.shape[1] - 0.5, -0.5))
    return figure


def clusters(image: Any, sigma: Sigma = None, *, model: KLLD | None = None) -> Any:
    """Show the image, K-LLD's cluster map, and each cluster's mean kernel.

    Args:
        image: One grey or RGB image.
        sigma: Its noise, in its own units. None measures it.
        model: The module whose clusters to show. None has the default options.

    Returns:
        The Matplotlib figure.
    """
    given = _single(image)
    analysis = (model or KLLD()).analyse(given, sigma)
    figure, ((left, middle, right),) = _figure(1, 3, 4, 4)
    _show(left, given, _range(given), "image")
    middle.imshow(analysis.labels[0].numpy(), cmap="tab20", interpolation="nearest")
    middle.set_title("clusters")
    middle.set_axis_off()
    _show(right, _mosaic(analysis.centres[0][:, None]), (0, 1), "mean kernels")
    return figure


def atoms(
    dictionary: Dictionary | Tensor | None = None, *, shape: tuple[int, ...] | None = None
) -> Any:
    """Show a dictionary's atoms, each stretched from black to white.

    Args:
        dictionary: A `Dictionary`, or `(K, n)` or `(G, K, n)` atoms. None is the one that ships.
        shape: That of one atom: `(n,)` for a curve, `(h, w)`, `(3, h, w)` or `(h, w, 3)`. None takes a
            grey square if n allows, else a colour square with its channels first, and else a curve.

    Returns:
        The Matplotlib figure.
    """
    dictionary = shipped_dictionary() if dictionary is None else dictionary
    if isinstance(dictionary, Dictionary):
        sets = {} if dictionary.single is None else {"single scale": dictionary.single}
        if dictionary.bands is not None:
            sets |= {f"band {index}": each for index, each in enumerate(dictionary.bands)}
    else:
        stacked = dictionary.detach().cpu().float().reshape(-1, *dictionary.shape[-2:])
        sets = {f"dictionary {index}": each for index, each in enumerate(stacked)}
    figure, axes = _figure(-(-len(sets) // 4), min(len(sets), 4), 3.5, 3.5)
    for axis in axes.flat:
        axis.set_axis_off()
    for (name, each), axis in zip(sets.items(), axes.flat, strict=False):
        shaped = _shaped_atoms(each, shape)
        if shaped.ndim == 2:
            _draw_curves(axis, shaped, name)
        else:
            _show(axis, _mosaic(shaped), (0, 1), name)
    return figure


def convergence(
    noisy: Any, reference: Any, sigma: Sigma = None, *, models: Mapping[str, Any] | None = None
) -> Any:
    """Plot the mean squared error against the number of passes.

    Args:
        noisy: One grey or RGB image.
        reference: The truth, of the same shape.
        sigma: Its noise, in its own units. None measures it.
        models: Modules that have `iterations`, by name. None is `SteeringKernel` and `KLLD`.

    Returns:
        The Matplotlib figure.
    """
    given = _single(noisy)
    clean = _single(reference, given)
    models = models or {"steering": SteeringKernel(iterations=8), "klld": KLLD(iterations=4)}
    figure, ((axis,),) = _figure(1, 1, 6, 4)
    for name, model in models.items():
        if not hasattr(model, "iterations"):
            raise TypeError(
                f"{name} has no iterations; pass SteeringKernel, KLLD or a K-SVD module."
            )
        shortened, counts, errors = copy.copy(model), range(1, model.iterations + 1), []
        for count in counts:
            shortened.iterations = count
            errors.append(_rms(shortened(given, sigma) - clean) ** 2)
        axis.plot(counts, errors, "o-", label=name)
    axis.set(xlabel="iterations", ylabel="mean squared error")
    axis.locator_params(axis="x", integer=True)
    axis.legend()
    return figure


def noise(model: Any) -> Any:
    """Plot the noise level against brightness and against frequency.

    Args:
        model: A `NoiseModel`, whose first image is shown, or an image to measure.

    Returns:
        The Matplotlib figure.
    """
    model = model if isinstance(model, NoiseModel) else estimate_noise(_single(model))
    figure, ((left, right),) = _figure(1, 2, 5, 3.6)
    count = model.levels.shape[1]
    colours = ("red", "green", "blue") if count == 3 else [f"C{index}" for index in range(count)]
    for index, (colour, name) in enumerate(zip(colours, model.plane_names(), strict=True)):
        left.plot(
            model.brightness[0, index].tolist(), model.levels[0, index].tolist(), "o-", c=colour
        )
        right.plot(model.frequencies, model.spectrum[0, index].tolist(), "o-", label=name)
    left.set(xlabel="brightness", ylabel="σ", ylim=(0, 1.1 * float(model.levels[0].max()) or 1))
    right.set(xlabel="cycles per pixel", ylabel="relative amplitude")
    right.set_ylim(0, 1.1 * float(model.spectrum[0].max()))
    right.legend()
    return figure


def error(result: Any, errors: Any) -> Any:
    """Show a denoised image beside the map of its standard error.

    Args:
        result: One grey or RGB image, as `denoise` returns it.
        errors: What `estimate_error` returns for it. Colours are shown by their root mean square.

    Returns:
        The Matplotlib figure.
    """
    image = _single(result)
    spread = _single(errors, image).square().mean(0).sqrt()
    figure, axes = _figure(1, 2, 4.6, 4)
    _show(axes[0, 0], image, _range(image), "result")
    drawn = axes[0, 1].imshow(spread.numpy(), cmap="magma", vmin=0)
    axes[0, 1].set_title("standard error")
    axes[0, 1].set_axis_off()
    figure.colorbar(drawn, ax=axes[0, 1], label="in the image's units")
    return figure


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def _figure(rows: int, columns: int, width: float, height: float) -> tuple[Any, Any]:
    size = (columns * width, rows * height)
    return _pyplot().subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")


def _single(image: Any, like: Tensor | None = None) -> Tensor:
    batch = as_batch(unpack(image).tensor).cpu().float()
    if len(batch) != 1 or batch.shape[1] not in (1, 3):
        raise ValueError(f"image has shape {tuple(batch.shape)}; pass one grey or RGB image.")
    if like is not None and batch.shape[1:] != like.shape:
        raise ValueError(
            f"the images are {tuple(like.shape)} and {tuple(batch.shape[1:])}; pass one size."
        )
    return batch[0]


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def _range(image: Tensor) -> tuple[float, float]:
    ordered = image.flatten()[:: image.numel() // 100_000 + 1].sort().values
    return float(ordered[len(ordered) // 500]), float(ordered[-1 - len(ordered) // 500])


def _show(axis: Any, image: Tensor, shown: tuple[float, float], title: str) -> None:
    levels = ((image - shown[0]) / (shown[1] - shown[0] or 1)).clamp(0, 1)
    axis.imshow(levels.expand(3, -1, -1).permute(1, 2, 0).numpy())
    axis.set_title(title)
    axis.set_axis_off()


def _shaped_atoms(atoms: Tensor, shape: tuple[int, ...] | None) -> Tensor:
    """Reshape `(K, n)` atoms as pictures `(K, 1 or 3, h, w)`, or leave them if they are curves."""
    length = atoms.shape[1]
    if shape is None:
        squares = ((channels, *[math.isqrt(length // channels)] * 2) for channels in (1, 3))
        shape = next((x for x in squares if math.prod(x) == length and x[1] > 1), (length,))
    is_picture = len(shape) == 2 or (len(shape) == 3 and (shape[0] in (1, 3) or shape[2] == 3))
    if math.prod(shape) != length or not (is_picture or len(shape) == 1):
        raise ValueError(
            f"shape is {shape}, for atoms of {length} values; pass (n,), (h, w), (3, h, w) or (h, w, 3)."
        )
    shaped = atoms.unflatten(1, (1, *shape) if len(shape) == 2 else shape)
    return shaped.movedim(3, 1) if is_picture and shaped.shape[1] not in (1, 3) else shaped


def _stretched(atoms: Tensor) -> Tensor:
    low, high = atoms.flatten(1).aminmax(dim=1, keepdim=True)
    return ((atoms.flatten(1) - low) / (high - low).clamp(min=1e-12)).view(atoms.shape)


def _draw_curves(axis: Any, atoms: Tensor, title: str) -> None:
    """Draw `(K, n)` atoms as small curves in a grid."""
    across, places = math.isqrt(len(atoms) // 2) + 1, torch.arange(len(atoms))
    x = places % across + 0.9 * torch.arange(atoms.shape[1])[:, None] / max(atoms.shape[1] - 1, 1)
    axis.plot(
        x.numpy(), (0.8 * _stretched(atoms).T - places // across).numpy(), color="C0", linewidth=0.7
    )
    axis.set_title(title)


def _mosaic(patches: Tensor) -> Tensor:
    """Tile `(K, C, h, w)` patches into one `(C, H, W)` picture, each stretched from 0 to 1."""
    across = math.isqrt(len(patches) - 1) + 1
    framed = F.pad(_stretched(patches), (0, 1, 0, 1, 0, 0, 0, -len(patches) % across), value=1)
    return framed.unflatten(0, (-1, across)).permute(2, 0, 3, 1, 4).flatten(3).flatten(1, 2)
