"""The command's arguments."""

import argparse
from collections.abc import Callable
from typing import Any

from .. import __version__
from .._formats import FORMATS, MAX_PIXELS
from .._methods import METHODS

# Each method's options, by their names in Python.
METHOD_OPTIONS: dict[str, tuple[Callable[[str], Any], str]] = {
    "quality": (str, "nonlocal: fast, balanced or best"),
    "order": (int, "classic, bilateral, steering: the polynomial's degree"),
    "h": (float, "classic, bilateral, steering, klld: the kernel's width"),
    "h_range": (float, "bilateral: the width of the kernel on values"),
    "kernel_size": (int, "classic, bilateral, steering: the window's side"),
    "gradient_radius": (int, "steering, klld: the radius of the gradients that steer"),
    "iterations": (int, "steering, klld, K-SVD: the number of passes"),
    "clusters": (int, "klld: the number of clusters"),
    "patch_size": (int, "klld, K-SVD: a patch's side"),
    "aggregate": (str, "klld: weighted or center"),
    "r": (float, "klld: the cut of its dictionaries"),
    "cluster_h": (float, "klld: the width of the kernels that are clustered"),
    "atoms": (int, "K-SVD: the dictionary's size"),
    "dictionary": (str, "K-SVD: a saved dictionary, or dct"),
    "levels": (int, "multiscale-ksvd, fused-ksvd: wavelet levels"),
    "wavelet": (str, "multiscale-ksvd, fused-ksvd: the wavelet"),
    "shifts": (int, "multiscale-ksvd, fused-ksvd: shifted transforms to average"),
    "beta": (float, "fused-ksvd: the weight of the multi-scale result"),
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchdenoise", description="Denoise images, with no training data and no weights."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, module: str, text: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        added.set_defaults(entry=(module, name))
        return added

    run = command("run", "._run", "denoise files and folders")
    _add_files(run)
    run.add_argument(
        "--method", choices=METHODS, default="auto", metavar="M", help=", ".join(METHODS)
    )
    run.add_argument("--strength", type=float, default=1.0, help="scales the noise removed (1)")
    options = run.add_argument_group("options of the methods")
    for name, (kind, text) in METHOD_OPTIONS.items():
        options.add_argument("--" + name.replace("_", "-"), type=kind, help=text, metavar="X")

    inpaint = command("inpaint", "._run", "fill missing pixels, and denoise")
    _add_files(inpaint)
    inpaint.add_argument(
        "--mask", help="an image that is not black where pixels are missing; NaN always is missing"
    )

    upscale = command("upscale", "._run", "enlarge, and denoise")
    _add_files(upscale)
    upscale.add_argument("--factor", type=float, default=2.0, help="at least 1 (2)")

    noise = command("noise", "._inspect", "print an image's noise, and save it for --noise")
    noise.add_argument("image")
    noise.add_argument("-o", "--output", metavar="JSON")
    _add_overwrite(noise)
    _add_limit(noise)

    compare = command("compare", "._inspect", "show the methods side by side, with a table")
    compare.add_argument("image")
    truth = compare.add_mutually_exclusive_group()
    truth.add_argument("--reference", metavar="IMAGE", help="the clean image, for PSNR and SSIM")
    truth.add_argument(
        "--add-noise", type=float, metavar="S", help="take IMAGE as clean, and add noise of level S"
    )
    compare.add_argument("--methods", nargs="+", choices=METHODS, metavar="M", help="(all)")
    compare.add_argument("-o", "--output", help="(IMAGE's name with -compare.png, in this folder)")
    _add_sigma(compare)
    _add_device(compare)
    _add_overwrite(compare)
    _add_limit(compare)

    demo = command("demo", "._inspect", "denoise a sample photograph")
    demo.add_argument("-o", "--output", default="demo.png", help="(demo.png)")
    demo.add_argument("--method", choices=METHODS, default="auto", metavar="M", help="(auto)")
    demo.add_argument("--sigma", type=float, default=25.0, help="the noise to add, of 255 (25)")
    _add_device(demo)

    benchmark = command("benchmark", "._benchmark", "time every method on a device")
    benchmark.add_argument("--size", type=int, default=512, help="the images' side (512)")
    benchmark.add_argument("--batch", type=int, default=1, help="images at once (1)")
    benchmark.add_argument("--repeats", type=int, default=3, help="timed calls after warm-up (3)")
    _add_device(benchmark)
    return parser


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files and folders")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a file for one file, else a folder"
    )
    _add_sigma(parser)
    _add_device(parser)
    parser.add_argument(
        "--format",
        choices=[suffix[1:] for suffix in FORMATS],
        metavar="EXT",
        help="the extension of the files written to a folder (each input's own)",
    )
    _add_overwrite(parser)
    _add_limit(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="print no line for a good file")
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    cluster.add_argument("--workers", type=int, metavar="N", help="run on N local processes")


def _add_sigma(parser: argparse.ArgumentParser) -> None:
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument(
        "--sigma", type=float, help="white noise, in the file's own levels (measured)"
    )
    noise.add_argument("--noise", metavar="JSON", help="a model from `torchdenoise noise`")


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="such as cpu or cuda:1 (CUDA where there is one)")


def _add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def _add_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-pixels",
        type=_count,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse a file that claims more, over all its pages ({MAX_PIXELS:,})",
    )


def _count(text: str) -> int:
    try:
        if (count := int(float(text.replace(",", "")))) >= 1:
            return count
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is no count; pass one such as 2e9")
