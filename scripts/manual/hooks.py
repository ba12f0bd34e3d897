"""What MkDocs adds to the pages: a page of reference for each topic, and the notebooks."""

import logging
import re
from pathlib import Path

from markdown import Extension
from markdown.preprocessors import Preprocessor
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

import torchdenoise as td

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
CODE = r"<code>(?:(?!</code>).)*</code>"
PAPERS = (
    "SteeringKernel",
    "Bilateral",
    "ClassicKernel",
    "KLLD",
    "KSVD",
    "MultiScaleKSVD",
    "FusedKSVD",
)
# The module and the names of each page in docs/api/, whose `<!-- reference -->` they replace.
TOPICS = {
    "denoising": [
        (
            td,
            (
                "denoise",
                "estimate_error",
                "NonLocal",
                "Shrinkage",
                "Weights",
                "Denoiser",
                "DenoiseWarning",
                "set_memory_budget",
                "allow_bfloat16",
            ),
        )
    ],
    "restoring": [
        (td, ("deblur", "Deblur", "estimate_blur", "BlurEstimate", "inpaint", "upscale")),
        (td.psf, td.psf.__all__),
    ],
    "noise": [(td, ("estimate_noise", "estimate_sigma", "NoiseModel", "Findings"))],
    "papers": [(td, (*PAPERS, "Dictionary"))],
    "files": [(td.io, td.io.__all__)],
    "tools": [(each, each.__all__) for each in (td.transforms, td.metrics, td.plot)],
    "stages": [(td.ops, td.ops.__all__)],
}


class FencedDoctests(Preprocessor):
    """Markdown would take a docstring's `>>>` for a quotation."""

    def run(self, lines):
        text = re.sub(r"^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", "\n".join(lines), flags=re.M)
        return text.split("\n")


class Doctests(Extension):
    def extendMarkdown(self, md):
        md.preprocessors.register(FencedDoctests(md), "doctests", 100)


@event_priority(100)  # before mkdocstrings copies the extensions
def on_config(config):
    config.markdown_extensions.append(Doctests())


def on_files(files, config):
    for path in NOTEBOOKS.glob("*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, **_):
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    if "<!-- reference -->" not in markdown:
        return markdown
    return markdown.replace("<!-- reference -->", reference(page.file.name))


def on_page_content(html, page, **_):
    """Arguments are described in words. Their types, spelt out, would crowd a phone."""
    html = re.sub(rf"(?<=</code></b>)\s*\({CODE}\)", "", html)
    html = re.sub(rf"(?<=</code></b>)\s*\({CODE}, default:\s*({CODE})\s*\)", r" = \1", html)
    html = re.sub(rf'(?<=field-body">)\s*{CODE}\s*–', "", html)
    html = re.sub(r"\bEllipsis\b", "...", html)
    for stray in re.findall("AnyImage|<blockquote>", html):
        logging.getLogger("mkdocs.hooks").warning("%s shows %s", page.file.src_uri, stray)
    return html


def reference(topic):
    parts = []
    for module, names in TOPICS[topic]:
        for name in names:
            each = getattr(module, name)
            heading = f"{module.__name__.replace('torchdenoise', 'td')}.{name}"
            if callable(each):
                options = f"    options:\n      heading: {heading}\n      toc_label: {name}"
                parts.append(f"::: {each.__module__}.{name}\n{options}")
            else:
                parts.append(f"## `{heading}`\n\n`{each!r}`")
    return "\n\n".join(parts)
