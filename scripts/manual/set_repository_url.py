"""Records where the repository is hosted, in pyproject.toml, and copies that into the notebooks.

A notebook in Colab has no other file to read it from. A test holds the copies to the one source.
"""

import argparse
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
IN_PROJECT = re.compile(r'(?<=^repository = ")[^"]*', re.MULTILINE)
IN_NOTEBOOK = re.compile(r'(?<=REPOSITORY = \\")[^\\]*')


def set_url(url, root=ROOT):
    notebooks = dict.fromkeys(root.glob("notebooks/*.ipynb"), IN_NOTEBOOK)
    for path, pattern in ({root / "pyproject.toml": IN_PROJECT} | notebooks).items():
        path.write_text(pattern.sub(lambda _: url, path.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="the https address that `git clone` takes")
    set_url(parser.parse_args().url)
