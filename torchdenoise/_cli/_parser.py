"""The command's arguments."""

import argparse

from .. import __version__
from .._formats import MAX_PIXELS, WRITTEN
from ._messages import flag
from ._option_table import TYPES, OptionTable, option_table


def build_parser(table: OptionTable | None = None) -> argparse.ArgumentParser:
    table = table or option_table()
    parser = argparse.ArgumentParser(
        prog="torchdenoise",
        description="Denoise and deblur images. Small pretrained networks ship in the package, so there "
        "is nothing to train or download.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, module: str, text: str, example: str = "") -> argparse.ArgumentParser:
        added = commands.add_parser(
            name,
            help=text,
            description=text,
            allow_abbrev=False,
            usage=f"torchdenoise {name} IN [IN ...] -o OUT [options]\n\nexample: {example}"
            if example
            else None,
        )
        added.set_defaults(entry=(module, name))
        return added

    run = command(
        "run",
        "._file_commands",
        "denoise files, folders and videos",
        "torchdenoise run photos/ -o clean/ --quality fast --grain 0.3",
    )
    _add_files(run, table)
    _add_stack(
        run, "denoise a file's pages together, as frames, slices or bands (a video's always are)"
    )
    run.add_argument(
        "--error-map",
        action="store_true",
        help="also write each pixel's standard error beside the result, as floats in NAME.error.tif; "
        "it takes about six times as long",
    )
    papers = run.add_argument_group("options of the papers' methods")
    for name, (kind, meaning) in table.options.items():
        if name == "quality":
            continue
        options = run if name in ("learned", "weights") else papers
        if kind == "bool":
            options.add_argument(
                flag(name), action=argparse.BooleanOptionalAction, help=meaning.replace("%", "%%")
            )
        else:
            options.add_argument(
                flag(name), type=TYPES[kind], help=meaning.replace("%", "%%"), metavar="X"
            )

    inpaint = command(
        "inpaint",
        "._file_commands",
        "fill missing pixels, and denoise",
        "torchdenoise inpaint scan.png -o repaired.png --mask scratches.png",
    )
    _add_files(inpaint, table)
    inpaint.add_argument(
        "--mask",
        help="an image painted where pixels are missing: white on black, strokes on a clear "
        "layer, or a copy with the damage erased. NaN always is missing",
    )

    upscale = command(
        "upscale",
        "._file_commands",
        "enlarge, and denoise",
        "torchdenoise upscale small.png -o large.png --factor 2",
    )
    _add_files(upscale, table)
    upscale.add_argument("--factor", type=float, default=2.0, help="from 1 to 256 (2)")

    deblur = command(
        "deblur",
        "._file_commands",
        "undo a blur, and denoise",
        "torchdenoise deblur soft.png -o sharp.png --disc 3",
    )
    _add_psf(deblur)
    _add_files(deblur, table, "realtime")
    _add_stack(deblur, "take a file's pages as one stack; a 3-D PSF needs depth")

    noise = command("noise", "._inspect", "print an image's noise, and save it for --noise")
    noise.add_argument(
        "images",
        nargs="+",
        metavar="IMAGE",
        help="files and folders; all their pages are pooled into one model",
    )
    noise.add_argument("-o", "--output", metavar="JSON", help="where to save the model")
    _add_flat(noise)
    _add_findings(noise, table)
    _add_device(noise)
    _add_overwrite(noise)
    _add_limit(noise)

    learn = command("learn", "._inspect", "fine-tune the network on your own pairs, for --weights")
    learn.add_argument("noisy", metavar="NOISY", help="a noisy file, or a folder of them")
    learn.add_argument(
        "targets",
        metavar="TARGETS",
        help="clean images, averages or second shots, paired by name or else in natural order",
    )
    learn.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the .npz file to write"
    )
    learn.add_argument("--steps", type=int, metavar="N", help="(up to 1500, by the amount of data)")
    learn.add_argument("--seed", type=int, default=0, metavar="N", help="for the random crops (0)")
    learn.add_argument(
        "--weights", metavar="FILE", help="the weights to start from (the shipped ones)"
    )
    _add_sigma(learn, table, flat=False)
    _add_device(learn)
    _add_overwrite(learn)
    _add_limit(learn)

    compare = command("compare", "._inspect", "show the methods side by side, with a table")
    compare.add_argument("image", help="the picture; of a stack, its first page")
    truth = compare.add_mutually_exclusive_group()
    truth.add_argument("--reference", metavar="IMAGE", help="the clean image, for PSNR and SSIM")
    truth.add_argument(
        "--add-noise", type=float, metavar="S", help="take IMAGE as clean, and add noise of level S"
    )
    compare.add_argument(
        "--methods",
        nargs="+",
        choices=table.method_names(),
        metavar="M",
        help="the methods to show (all)",
    )
    compare.add_argument(
        "-o", "--output", help="the sheet to write (IMAGE's name with -compare.png, in this folder)"
    )
    _add_quality(compare, "balanced")
    _add_sigma(compare, table)
    _add_device(compare)
    _add_overwrite(compare)
    _add_limit(compare)

    demo = command("demo", "._inspect", "denoise a sample photograph")
    demo.add_argument("-o", "--output", default="demo.png", help="the picture to write (demo.png)")
    demo.add_argument(
        "--method",
        choices=table.method_names(),
        default="auto",
        metavar="M",
        help="as for run (auto)",
    )
    demo.add_argument("--sigma", type=float, default=25.0, help="the noise to add, of 255 (25)")
    _add_device(demo)

    benchmark = command("benchmark", "._benchmark", "time every method on a device")
    benchmark.add_argument("--size", type=int, default=512, help="the images' side (512)")
    benchmark.add_argument("--batch", type=int, default=1, help="images at once (1)")
    benchmark.add_argument("--repeats", type=int, default=3, help="timed calls after warm-up (3)")
    _add_device(benchmark)
    return parser


def _add_files(
    parser: argparse.ArgumentParser, table: OptionTable, quality: str = "balanced"
) -> None:
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files and folders")
    parser.add_argument(
        "-o", "--output", required=True, metavar="OUT", help="a file for one file, else a folder"
    )
    _add_quality(parser, quality)
    parser.add_argument(
        "--strength",
        type=float,
        default=1.0,
        metavar="X",
        help="multiplies the level of the noise that is removed (1)",
    )
    parser.add_argument(
        "--grain",
        type=float,
        default=0.0,
        metavar="X",
        help="the fraction of the removed luminance that is put back, from 0 to 1 (0)",
    )
    parser.add_argument(
        "--chroma",
        type=float,
        default=1.0,
        metavar="X",
        help="multiplies the level of the colour noise alone; 0 leaves the colours (1)",
    )
    parser.add_argument(
        "--method",
        choices=table.method_names(),
        default="auto",
        metavar="M",
        help=", ".join(table.method_names()) + " (auto)",
    )
    _add_sigma(parser, table)
    _add_device(parser)
    parser.add_argument(
        "--format",
        choices=[suffix[1:] for suffix in WRITTEN],
        metavar="EXT",
        help="the extension of the files written to a folder (each input's own)",
    )
    parser.add_argument(
        "--dtype", choices=["float32"], help="write unrounded floats, on the input's own scale"
    )
    _add_overwrite(parser)
    _add_limit(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="print no line for a good file")
    cluster = parser.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    cluster.add_argument("--workers", type=int, metavar="N", help="run on N local processes")


def _add_quality(parser: argparse.ArgumentParser, default: str) -> None:
    text = f"realtime, fast, balanced or best, from the quickest to the most thorough ({default})"
    parser.add_argument("--quality", metavar="Q", help=text)


def _add_stack(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--stack", choices=("time", "depth", "bands"), help=text)
    parser.add_argument(
        "--sequence",
        action="store_true",
        help="with --stack, take the input files, in natural order, as one stack",
    )


def _add_psf(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the blur, in pixels (a mild one is measured if none is given)"
    )
    blur = group.add_mutually_exclusive_group()
    blur.add_argument("--psf", metavar="FILE", help="the image of one point, centred")
    blur.add_argument(
        "--gaussian", type=float, metavar="WIDTH", help="a soft lens's, by its deviation"
    )
    blur.add_argument("--disc", type=float, metavar="RADIUS", help="that of a lens out of focus")
    blur.add_argument(
        "--motion",
        type=float,
        nargs=2,
        metavar=("LENGTH", "DEGREES"),
        help="that of a straight movement, as a viewer shows the picture",
    )
    blur.add_argument(
        "--widefield",
        type=float,
        nargs="+",
        metavar="X",
        help="a microscope's: aperture, wavelength, pixel size and any step between slices, in one unit",
    )
    group.add_argument(
        "--refractive-index",
        type=float,
        metavar="N",
        help="with --widefield, that of the immersion (air, water or oil, by the aperture)",
    )
    group.add_argument(
        "--psf-size",
        type=int,
        nargs="+",
        metavar="N",
        help="with --widefield, the PSF's side in pixels, or its slices and then its side",
    )
    group.add_argument(
        "--hold-back",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="deblur less if the PSF does not fit, or if noise is amplified (on)",
    )


def _add_sigma(parser: argparse.ArgumentParser, table: OptionTable, flat: bool = True) -> None:
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument(
        "--sigma", type=float, help="white noise, in the file's own levels (measured)"
    )
    noise.add_argument("--noise", metavar="JSON", help="a model from `torchdenoise noise`")
    if flat:
        _add_flat(noise)
    _add_findings(parser, table)


def _add_flat(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--flat",
        type=int,
        nargs=4,
        metavar=("TOP", "LEFT", "HEIGHT", "WIDTH"),
        help="measure the noise in this area without detail, in pixels as a viewer shows them",
    )


def _add_findings(parser: argparse.ArgumentParser, table: OptionTable) -> None:
    group = parser.add_argument_group("override what the measurement detects")
    for name, text in table.findings.items():
        group.add_argument(flag(name), action=argparse.BooleanOptionalAction, help=text)


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="such as cpu or cuda:1 (auto: CUDA where there is one)")
    parser.add_argument(
        "--memory",
        type=float,
        metavar="GB",
        help="the most to take beside the images themselves (2)",
    )


def _add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")


def _add_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-pixels",
        type=_count,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse a file of which more would be held at once ({MAX_PIXELS:,})",
    )


def _count(text: str) -> int:
    try:
        if (count := int(float(text.replace(",", "")))) >= 1:
            return count
    except (ValueError, OverflowError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is no count; pass one such as 2e9")
