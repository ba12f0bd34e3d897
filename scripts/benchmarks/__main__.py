"""Measures every method beside its peers, and rewrites the tables and plots in docs/.

Needs the `benchmark` extra, a folder of test images (see docs/benchmarks.md) and an idle machine.
"""

import argparse
import warnings
from pathlib import Path

from . import (
    errors,
    interpolation,
    lookalikes,
    memory,
    network,
    noise,
    peers,
    photographs,
    pipelines,
    profiles,
    quality,
    restoration,
    speed,
    stacks,
    stages,
    vectors,
)
from .measuring import MODELS, Images, simulated, write_table

SECTIONS = {
    "machine": speed.machine,
    "speed": speed.against_peers,
    "unaided": speed.unaided,
    "levels": quality.levels,
    "colour": quality.colour,
    "landscape": quality.landscape,
    "gains": quality.gains_over_ksvd,
    "papers": quality.papers,
    "vectors": vectors.against_peers,
    "real": noise.real_noise,
    "coverage": errors.coverage,
    "draws": errors.draws,
    "grain": photographs.grain,
    "textures": photographs.textures,
    "kinds": noise.kinds,
    "harm": noise.harm,
    "lookalikes": lookalikes.harmed,
    "blind": quality.blind,
    "stacks": stacks.against_pages,
    "bursts": stacks.bursts,
    "bm4d": stacks.against_bm4d,
    "deblurring": restoration.deblurring,
    "real_blur": restoration.real_blur,
    "jpeg": restoration.jpeg_blocks,
    "interpolation": interpolation.fill_and_enlarge,
    "demosaicing": interpolation.demosaicing,
    "learning": pipelines.learning,
    "network": network.accuracy,
    "batches": pipelines.batches,
    "loader": pipelines.loader,
    "stages": stages.against_references,
    "profiles": profiles.shares,
    "ops": lambda images: simulated("ops"),
    "peaks": lambda images: simulated("peaks"),
    "memory": memory.large_images,
}
HEADLINE = ["Shrinkage", "NonLocal fast", "NonLocal", "NonLocal best", "NonLocal unlearned"]
HEADLINE += ["bm3d", "VapourSynth"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of test images")
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, metavar="TABLE", help=", ".join(SECTIONS)
    )
    parser.add_argument(
        "--rows",
        nargs="+",
        metavar="NAME",
        help="measure these methods and peers, and keep other rows",
    )
    parser.add_argument(
        "--headline", action="store_true", help="the README's figures, in about ten minutes"
    )
    parser.add_argument("--vapoursynth", metavar="PYTHON", help="a Python that has that peer")
    arguments = parser.parse_args()
    if not (arguments.data / "set12").is_dir():
        parser.error(f"{arguments.data} has no set12 folder; see docs/benchmarks.md")
    if arguments.headline:
        arguments.only, arguments.rows = ["machine", "speed", "colour"], HEADLINE
    if arguments.vapoursynth:
        peers.add_vapoursynth(arguments.vapoursynth)
    for contestants in (MODELS, peers.PEERS) if arguments.rows else ():
        for name in [x for x in contestants if x.split(" BM3D,")[0] not in arguments.rows]:
            del contestants[name]
    warnings.simplefilter("ignore", FutureWarning)
    for name in arguments.only or SECTIONS:
        write_table(name, SECTIONS[name](Images(arguments.data)))
        if name == "speed":
            speed.plot()
