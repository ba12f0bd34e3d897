"""Folders of noisy files."""

import sys

from pictures import add_noise, grey

import torchdenoise as td

COMMAND = [sys.executable, "-m", "torchdenoise"]


def make_folder(root, names, size=(61, 75)):
    for seed, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        td.io.write(root / name, add_noise(grey(*size), seed=seed).clamp(0, 255).round().byte())


def tree(root):
    """Every file's content, hidden ones too, by its name."""
    files = (path for path in root.rglob("*") if path.is_file())
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}
