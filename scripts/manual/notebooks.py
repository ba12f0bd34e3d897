"""Runs the notebooks, and stores them with small outputs, so that they can be read without running."""

import base64
import io
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parents[2] / "notebooks"
# A stored picture fits in a square of this side.
LARGEST_SIDE = 700


def shrink_picture(output):
    """Replace an output's PNG by a small JPEG."""
    picture = Image.open(io.BytesIO(base64.b64decode(output.data.pop("image/png")))).convert("RGBA")
    paper = Image.new("RGBA", picture.size, "white")
    picture = Image.alpha_composite(paper, picture).convert("RGB")
    picture.thumbnail((LARGEST_SIDE, LARGEST_SIDE))
    picture.save(buffer := io.BytesIO(), "JPEG", quality=70, optimize=True)
    output.data = {"image/jpeg": base64.b64encode(buffer.getvalue()).decode()}
    output.metadata = {}


def is_worth_keeping(output):
    """Widgets need a running kernel, and warnings and progress bars say nothing to a reader."""
    is_widget = any("widget" in kind for kind in output.get("data", {}))
    return not is_widget and output.get("name") != "stderr"


def store_outputs(path):
    notebook = nbformat.read(path, 4)
    metadata = notebook.metadata.copy()
    with tempfile.TemporaryDirectory() as folder:
        options = {"record_timing": False, "coalesce_streams": True}
        NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    notebook.metadata = metadata
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = list(filter(is_worth_keeping, cell.outputs))
            for output in cell.outputs:
                if "image/png" in output.get("data", {}):
                    shrink_picture(output)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sorted(FOLDER.glob("*.ipynb")):
        store_outputs(path)
