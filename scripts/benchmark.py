"""Measures every method beside its peers, and rewrites the tables and plots in docs/.

Needs the `benchmark` extra, a folder of test images (see docs/benchmarks.md) and an idle machine.
"""

import argparse
import warnings
from pathlib import Path

from benchmarks import interpolation, memory, pipelines, profiles, quality, speed, stages
from benchmarks.measuring import Images, write_table

SECTIONS = {
    "machine": speed.machine,
    "speed": speed.against_peers,
    "levels": quality.levels,
    "colour": quality.colour,
    "landscape": quality.landscape,
    "gains": quality.gains_over_ksvd,
    "papers": quality.papers,
    "real": quality.real_noise,
    "blind": quality.blind,
    "interpolation": interpolation.fill_and_enlarge,
    "batches": pipelines.batches,
    "loader": pipelines.loader,
    "stages": stages.against_references,
    "profiles": profiles.shares,
    "ops": profiles.op_counts,
    "compile": stages.compiled,
    "memory": memory.large_images,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of test images")
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, metavar="SECTION", help=", ".join(SECTIONS)
    )
    arguments = parser.parse_args()
    if not (arguments.data / "set12").is_dir():
        parser.error(f"{arguments.data} has no set12 folder; see docs/benchmarks.md")
    warnings.simplefilter("ignore", FutureWarning)
    for name in arguments.only or SECTIONS:
        write_table(name, SECTIONS[name](Images(arguments.data)))
