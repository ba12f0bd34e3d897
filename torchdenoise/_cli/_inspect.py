"""The commands that read images and write one file: noise, learn, compare and demo."""

import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .. import metrics
from .._calls._denoise import denoise, inpaint
from .._calls._estimates import estimate_noise
from .._core import checks
from .._core._containers import has_gaps
from .._core._devices import check_device
from .._core._memory import evenly_spaced, tile_budget
from .._core._messages import collecting_warnings, require
from .._core._tensors import from_array
from .._formats import READABLE, WRITTEN, WRITTEN_AS, extension
from ..denoisers import Shrinkage
from ..denoisers._learning import learn_weights
from ..denoisers._nonlocal import Quality
from ..denoisers._pairs import as_pairs
from ..io import ImageFile, write
from ..io._dicom import read_slice
from ..io._files import format_of, open_image
from ..io._image_file import first_page, outline_of, sample_pages
from ..io._input_file import is_dicom
from ..io._masks import stored_box
from ..noise import Findings
from ..noise.estimation._known_noise import Box
from ..ops._linalg import seeded
from ._inputs import expanded, natural_order
from ._messages import in_flags, printable, table
from ._option_table import option_table
from ._settings import NoiseFlags, findings_from_flags, flat_area, noise_from_flags

# Each method first runs on a corner of this side, so that loading is not timed.
_WARM_UP_SIDE = 64
# A pooled measurement gains little from more frames.
_MOST_FRAMES = 16

# The layout of a contact sheet, in pixels.
_LABEL_HEIGHT = 26
_GAP = 4
# A wider sheet would not fit a screen.
_MOST_COLUMNS = 5
# Smaller images are magnified to about this width.
_NARROWEST = 256
# Larger images are cut to their middle.
_WIDEST = 768


def noise(arguments: Namespace) -> int:
    paths = [path for each in expanded(arguments.images) for path in _images_in(each)]
    if arguments.output:
        _check_output(Path(arguments.output), list(map(str, paths)), arguments.overwrite)
    device = check_device(arguments.device or "auto")
    chosen = paths[evenly_spaced(len(paths), _MOST_FRAMES)]
    files = [open_image(each, arguments.max_pixels, tile_budget(device)) for each in chosen]
    count = sum(outline_of(file).pages for file in files)
    frames = [np.ma.masked_invalid(x.numpy()) for x in sample_pages(files, _MOST_FRAMES)]
    flat = _stored_area(flat_area(arguments), files)
    findings = findings_from_flags(arguments)
    model = estimate_noise(frames, findings, flat=flat, channel_axis=1, device=device)
    if count > 1:
        print(f"Pooled from {count} frames:")
    print(model)
    for text in model.warnings():
        print(f"note: {in_flags(text)}", file=sys.stderr)
    if arguments.output:
        # The output may have appeared since the first check.
        _check_output(Path(arguments.output), [], arguments.overwrite)
        model.save(arguments.output)
        print(f"Wrote {printable(arguments.output)}")
    return 0


def learn(arguments: Namespace) -> int:
    files, output = _paired_files(arguments.noisy, arguments.targets), Path(arguments.output)
    inputs = [str(path) for pair in files for path in pair]
    _check_output(output, [*inputs, arguments.noise, arguments.weights], arguments.overwrite)
    denoiser = Shrinkage(noise_from_flags(arguments), weights=arguments.weights)
    steps = checks.optional(checks.integer, "--steps", arguments.steps)
    generator, device = seeded(arguments.seed), check_device(arguments.device or "auto")
    pairs = (
        as_pairs(
            open_image(noisy, arguments.max_pixels),
            open_image(target, arguments.max_pixels),
            printable(f"the pair of {noisy} and {target}"),
        )
        for noisy, target in files
    )
    with collecting_warnings() as warnings:
        weights = learn_weights(denoiser, pairs, steps, generator, device, progress=True)
    for text in warnings:
        print(f"note: {in_flags(text)}", file=sys.stderr)
    # The output may have appeared since the first check.
    _check_output(output, [], arguments.overwrite)
    weights.save(output)
    print(f"Gained {weights.gain:.2f} dB on the pairs kept aside. Wrote {printable(output)}")
    return 0


def _paired_files(noisy: str, targets: str) -> list[tuple[Path, Path]]:
    """Pair the files of two folders by their names, or in natural order if no name is in both."""
    sides = []
    for root in (noisy, targets):
        found = {}
        for top in expanded([root]):
            for path in _images_in(top):
                name = str(path.relative_to(top) if top.is_dir() else path.name)
                found[name.removesuffix(extension(path))] = path
        names = list(found)
        sides.append({names[index]: found[names[index]] for index in natural_order(names)})
    first, second = sides
    if first.keys() & second.keys() and (lone := first.keys() ^ second.keys()):
        path = (first | second)[min(lone)]
        raise ValueError(f"{path} has no partner of its name; pass a target for each noisy file.")
    if len(first) != len(second):
        raise ValueError(
            f"{noisy} has {len(first)} images and {targets} has {len(second)}; pass a target for each."
        )
    return list(zip(first.values(), second.values(), strict=True))


def compare(arguments: Namespace) -> int:
    source, *others = expanded([arguments.image])
    if others:
        raise ValueError(f"{arguments.image} matches {len(others) + 1} files; pass one.")
    output = Path(arguments.output or f"{source.stem}-compare.png")
    format_of(output)
    _check_output(output, [str(source), arguments.reference, arguments.noise], arguments.overwrite)
    stored = _first_page(str(source), arguments.max_pixels)
    image, sigma, clean = stored.float(), noise_from_flags(arguments), None
    flat = flat_area(arguments)
    if flat and arguments.add_noise is not None:
        raise ValueError("--add-noise gives a known level; leave out --flat.")
    if isinstance(sigma, Findings) and arguments.add_noise is None and (flat or has_gaps(image)):
        sigma = estimate_noise(
            np.ma.masked_invalid(image.numpy()), sigma, flat=flat, channel_axis=0
        )
    if has_gaps(image):
        image = inpaint(image, ~image.isfinite(), 0)
        print("Its missing pixels are shown filled.")
    if arguments.reference:
        reference = _first_page(arguments.reference, arguments.max_pixels)
        if (reference.shape, reference.dtype) != (stored.shape, stored.dtype):
            raise ValueError(
                f"the reference is {reference.dtype} {tuple(reference.shape)} and the image "
                f"{stored.dtype} {tuple(stored.shape)}; pass two alike."
            )
        clean = reference.float().where(reference.isfinite(), image)
    elif arguments.add_noise is not None:
        level = checks.positive("--add-noise", arguments.add_noise)
        clean, image = image, _noisy(image, level)
        sigma = level if sigma == Findings() else sigma
    shown = image if clean is None else clean
    shown_range = (
        (0.0, 255.0) if stored.dtype == torch.uint8 else (float(shown.min()), float(shown.max()))
    )
    methods = arguments.methods or option_table().method_names(aliases=False)
    if arguments.quality and not {"auto", "nonlocal"} & set(methods):
        raise ValueError("--quality is for the default method; add nonlocal to --methods.")
    sheet = _compared(
        image, clean, sigma, methods, shown_range, arguments.device, arguments.quality
    )
    # The output may have appeared since the first check.
    _check_output(output, [], arguments.overwrite)
    _write_sheet(output, sheet)
    return 0


def demo(arguments: Namespace) -> int:
    format_of(arguments.output)
    photograph = require("skimage.data", "demo").astronaut()  # NASA's, in the public domain
    clean = from_array(photograph).permute(2, 0, 1).float()
    noisy = _noisy(clean, checks.positive("--sigma", arguments.sigma))
    sheet = _compared(noisy, clean, Findings(), [arguments.method], (0, 255), arguments.device)
    _write_sheet(Path(arguments.output), sheet)
    return 0


def _stored_area(flat: Box | None, files: Sequence[ImageFile]) -> Box | None:
    if flat is None:
        return None
    boxes = {stored_box(flat, x.exif, size) for x in files for size in outline_of(x).sizes}
    if len(boxes) > 1:
        raise ValueError(
            "--flat is one area, but the images are turned differently; pass one image."
        )
    return next(iter(boxes), flat)


def _is_image(path: Path) -> bool:
    if is_dicom(path):
        header = read_slice(path)
        return not header or header.frames > 0
    return extension(path) in WRITTEN | WRITTEN_AS


def _images_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = (
        each for each in sorted(path.rglob("*")) if each.is_file() and not each.name.startswith(".")
    )
    if not (images := list(filter(_is_image, files))):
        raise FileNotFoundError(f"{path} holds no {READABLE} file; pass another folder.")
    return images


def _check_output(output: Path, inputs: Sequence[str | None], overwrite: bool) -> None:
    if not output.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {output.parent}; make it first.")
    if output.exists() and any(path and output.samefile(path) for path in inputs):
        raise ValueError(f"the output {output} is also an input; pass another with -o.")
    if output.exists() and not overwrite:
        raise FileExistsError(f"{output} exists; pass --overwrite, or another name with -o.")


def _first_page(path: str, max_pixels: int) -> Tensor:
    return first_page(open_image(path, max_pixels, run_values=1))


def _noisy(clean: Tensor, sigma: float) -> Tensor:
    noise = np.random.default_rng(0).standard_normal(tuple(clean.shape))
    return clean + sigma * torch.from_numpy(noise).float()


def _compared(
    image: Tensor,
    clean: Tensor | None,
    sigma: NoiseFlags,
    methods: Sequence[str],
    shown_range: tuple[float, float],
    device_name: str | None,
    quality: Quality | None = None,
) -> Any:
    """Print a table of the methods, and return their contact sheet."""
    device = check_device(device_name or "auto")
    span = shown_range[1] - shown_range[0] or 1.0

    def scores(result: Tensor) -> list[str]:
        if clean is None:
            return []
        result = result.clamp(*shown_range)
        similarity = (
            f"{metrics.ssim(result, clean, span):.4f}" if min(clean.shape[1:]) > 10 else "-"
        )
        return [f"{metrics.psnr(result, clean, span):.2f} dB", similarity]

    if isinstance(sigma, Findings):
        sigma = estimate_noise(image, sigma, device=device)
        print(f"Measured noise: {sigma.summary()}")
    rows = [["Method", f"Time on {device}"] + ([] if clean is None else ["PSNR", "SSIM"])]
    rows.append(["noisy", "", *scores(image)])
    panels = [Panel(" ".join(rows[-1][:3]), image, None)]
    for method in methods:
        own = quality if method in ("auto", "nonlocal") else None
        with collecting_warnings():  # they would be about the corner alone
            corner = image[:, :_WARM_UP_SIDE, :_WARM_UP_SIDE]
            denoise(corner, method=method, quality=own, device=device)
        start = time.perf_counter()
        result = denoise(image, sigma, method=method, quality=own, device=device)
        rows.append([method, f"{time.perf_counter() - start:.2f} s", *scores(result)])
        panels.append(Panel("  ".join(rows[-1][:3]), result, image - result))
    print(table(rows))
    if note := cropping_note(image):
        print(note)
    return contact_sheet(panels, shown_range)


def _write_sheet(output: Path, sheet: Any) -> None:
    write(output, sheet)
    print(f"Wrote {printable(output)}")


class Panel(NamedTuple):
    label: str
    image: Tensor
    residual: Tensor | None


def contact_sheet(panels: Sequence[Panel], shown_range: tuple[float, float]) -> Image.Image:
    """Draw each result above its residual, with all residuals on one scale.

    A lone result goes beside it.
    """
    residuals = [panel.residual for panel in panels if panel.residual is not None]
    reach = 4 * max(float(residual.square().mean().sqrt()) for residual in residuals)
    columns = [[(panel.label, _picture(panel.image, *shown_range))] for panel in panels]
    for column, panel in zip(columns, panels, strict=True):
        if panel.residual is not None:
            column.append((f"residual, +/-{reach:.3g}", _picture(panel.residual, -reach, reach)))
    if len(residuals) == 1:
        columns = [[cell] for column in columns for cell in column]
    picture = columns[0][0][1]
    width, height = max(picture.width, _NARROWEST) + _GAP, picture.height + _LABEL_HEIGHT
    depth, across = max(map(len, columns)), min(len(columns), _MOST_COLUMNS)
    size = across * width - _GAP, -(-len(columns) // across) * depth * height
    sheet = Image.new("RGB", size, "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(15)
    for index, column in enumerate(columns):
        for row, (label, picture) in enumerate(column, index // across * depth):
            left, top = index % across * width, row * height
            pen.text((left + _GAP, top + _GAP), label, "black", font)
            sheet.paste(picture, (left, top + _LABEL_HEIGHT))
    return sheet


def cropping_note(image: Tensor) -> str | None:
    height, width = image.shape[1:]
    if max(height, width) <= _WIDEST:
        return None
    shown = f"{min(width, _WIDEST)} x {min(height, _WIDEST)}"
    return f"The sheet shows the middle {shown} pixels; the table is of all {width} x {height}."


def _picture(image: Tensor, low: float, high: float) -> Image.Image:
    top, left = (max(side - _WIDEST, 0) // 2 for side in image.shape[1:])
    planes = image[:, top : top + _WIDEST, left : left + _WIDEST]
    planes = planes if len(planes) == 3 else planes.mean(0).expand(3, -1, -1)
    levels = ((planes - low) * (255 / (high - low or 1))).round().clamp(0, 255).byte()
    picture = Image.fromarray(levels.permute(1, 2, 0).numpy())
    zoom = max(_NARROWEST // max(picture.size), 1)
    return picture.resize((picture.width * zoom, picture.height * zoom), Image.Resampling.NEAREST)
