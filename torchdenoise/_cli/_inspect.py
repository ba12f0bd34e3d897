"""The commands that show one image: noise, compare and demo."""

import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import _options, metrics
from .._api import denoise
from .._devices import best_device, check_device
from .._extras import require
from .._methods import METHODS
from .._tensors import from_array
from ..io._convert import upright
from ..io._files import format_of, read, write
from ..noise._estimate import estimate_noise
from ..noise._model import NoiseModel
from ._contact_sheet import Panel, contact_sheet
from ._report import table
from ._run import given_noise

_WARM_UP_SIDE = 64


def noise(arguments: Namespace) -> int:
    if arguments.output:
        _check_output(Path(arguments.output), [arguments.image], arguments.overwrite)
    model = estimate_noise(read(arguments.image, max_pixels=arguments.max_pixels).pixels)
    print(model)
    if arguments.output:
        model[len(model) // 2].save(arguments.output)
        print(f"Wrote {arguments.output}" + (", for the middle page" if len(model) > 1 else ""))
    return 0


def compare(arguments: Namespace) -> int:
    output = Path(arguments.output or f"{Path(arguments.image).stem}-compare.png")
    format_of(output)
    _check_output(output, [arguments.image, arguments.reference], arguments.overwrite)
    stored = _first_page(arguments.image, arguments.max_pixels)
    image, sigma, clean = stored.float(), given_noise(arguments), None
    if arguments.reference:
        reference = _first_page(arguments.reference, arguments.max_pixels)
        if (reference.shape, reference.dtype) != (stored.shape, stored.dtype):
            raise ValueError(
                f"the reference is {reference.dtype} {tuple(reference.shape)} and the image "
                f"{stored.dtype} {tuple(stored.shape)}; pass two alike."
            )
        clean = reference.float()
    elif arguments.add_noise is not None:
        level = _options.positive("--add-noise", arguments.add_noise)
        clean, image, sigma = image, _noisy(image, level), level if sigma is None else sigma
    shown = image if clean is None else clean
    shown_range = (
        (0.0, 255.0) if stored.dtype == torch.uint8 else (float(shown.min()), float(shown.max()))
    )
    methods = arguments.methods or [name for name in METHODS if name != "auto"]
    _show(image, clean, sigma, methods, shown_range, arguments.device, output)
    return 0


def demo(arguments: Namespace) -> int:
    format_of(arguments.output)
    photograph = require("skimage.data", "demo").astronaut()  # NASA's, in the public domain
    clean, level = (
        from_array(photograph).permute(2, 0, 1).float(),
        _options.positive("--sigma", arguments.sigma),
    )
    output = Path(arguments.output)
    _show(_noisy(clean, level), clean, None, [arguments.method], (0, 255), arguments.device, output)
    return 0


def _check_output(output: Path, inputs: Sequence[str | None], overwrite: bool) -> None:
    if not output.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {output.parent}; make it first.")
    if output.exists() and any(each and output.samefile(each) for each in inputs):
        raise ValueError(f"the output {output} is also an input; pass another with -o.")
    if output.exists() and not overwrite:
        raise FileExistsError(f"{output} exists; pass --overwrite, or another name with -o.")


def _first_page(path: str, max_pixels: int) -> Tensor:
    file = read(path, max_pixels=max_pixels)
    stack = file._stacks[0]
    page = upright(stack.values[:1, ..., : stack.colours], file.exif)
    return from_array(page[0]).permute(2, 0, 1)


def _noisy(clean: Tensor, sigma: float) -> Tensor:
    noise = np.random.default_rng(0).standard_normal(tuple(clean.shape))
    return clean + sigma * torch.from_numpy(noise).float()


def _show(
    image: Tensor,
    clean: Tensor | None,
    sigma: float | NoiseModel | None,
    methods: Sequence[str],
    shown_range: tuple[float, float],
    device_name: str | None,
    output: Path,
) -> None:
    device = check_device(device_name) if device_name else best_device()
    span = shown_range[1] - shown_range[0] or 1.0

    def scores(result: Tensor) -> list[str]:
        if clean is None:
            return []
        result = result.clamp(*shown_range)
        similarity = (
            f"{metrics.ssim(result, clean, span):.4f}" if min(clean.shape[1:]) > 10 else "-"
        )
        return [f"{metrics.psnr(result, clean, span):.2f} dB", similarity]

    if sigma is None:
        sigma = estimate_noise(image)
        print(f"Measured noise: {sigma.summary()}")
    rows = [["Method", f"Time on {device}"] + ["PSNR", "SSIM"] * (clean is not None)]
    rows.append(["noisy", "", *scores(image)])
    panels = [Panel(" ".join(rows[-1][:3]), image, None)]
    for method in methods:
        denoise(image[:, :_WARM_UP_SIDE, :_WARM_UP_SIDE], sigma, method=method, device=device)
        start = time.perf_counter()
        result = denoise(image, sigma, method=method, device=device)
        rows.append([method, f"{time.perf_counter() - start:.2f} s", *scores(result)])
        panels.append(Panel("  ".join(rows[-1][:3]), result, image - result))
    print(table(rows))
    write(output, contact_sheet(panels, shown_range))
    print(f"Wrote {output}")
