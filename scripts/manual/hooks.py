"""What MkDocs adds to the pages: the reference for each public name, and the notebooks."""

from pathlib import Path

from mkdocs.structure.files import File

import torchdenoise as td

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
MODULES = (td, td.io, td.metrics, td.transforms, td.plot, td.ops)


def on_files(files, config):
    for path in NOTEBOOKS.glob("*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/").replace(
        "<!-- reference -->", reference()
    )


def reference():
    parts = []
    for module in MODULES:
        parts.append(f"## `{module.__name__.replace('torchdenoise', 'td')}`")
        for name in module.__all__:
            each = getattr(module, name)
            if callable(each):
                parts.append(f"::: {each.__module__}.{name}")
            else:
                parts.append(f"### `{name}`\n\n`{each!r}`")
    return "\n\n".join(parts)
