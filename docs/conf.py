"""Build the manual as a site: ``python -m sphinx -W docs build/site``.

The pages are plain Markdown, to be read on a git host too, so all that only Sphinx understands is
added here. The home page is the README, the sidebar follows index.md, the reference follows each
module's ``__all__``, and the notebooks are shown with their stored output.
"""

import inspect
import json
import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import msmbayes

DOCS = Path(__file__).resolve().parent
GENERATED = DOCS / "_generated"
# Users are handed these, and do not build them, so their arguments are not shown.
RESULTS = (msmbayes.Fit, msmbayes.Estimate, msmbayes.Summary, msmbayes.checks.Check)

project, release = "msmbayes", msmbayes.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: the quotes in docstrings are Python's
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types
autosummary_generate = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows "params, se : Series"
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path, html_css_files = ["_static"], ["manual.css"]


def public() -> dict[str, dict[str, Any]]:
    """Return the public objects by their full names, for each module."""
    groups: dict[str, dict[str, Any]] = {}
    for module in msmbayes, msmbayes.checks, msmbayes.datasets:
        groups[module.__name__] = {
            f"{module.__name__}.{name}": getattr(module, name)
            for name in module.__all__
            if not inspect.ismodule(getattr(module, name))
        }
    return groups


def reference_page(name: str, item: Any) -> str:
    """Write the page of one class or function."""
    title = name.removeprefix("msmbayes.")
    if not inspect.isclass(item):
        body = f".. autofunction:: {name}"
    elif issubclass(item, Exception):
        body = f".. autoexception:: {name}\n   :show-inheritance:"
    else:
        arguments = "()" if issubclass(item, RESULTS) else ""
        body = f".. autoclass:: {name}{arguments}\n   :members:\n   :inherited-members:"
    return f"{title}\n{'=' * len(title)}\n\n{body}\n"


def notebook_page(path: Path) -> str:
    """Turn a notebook and its stored output into Markdown."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(source.replace("](../docs/", "](../").replace(".ipynb)", ".md)"))
            continue
        parts.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            if "image/png" in data:
                picture = data["image/png"].strip()
                parts.append(f"![The figure that the code draws](data:image/png;base64,{picture})")
            elif "text/html" in data:
                parts.append(f'```{{raw}} html\n<div class="output">{data["text/html"]}</div>\n```')
            else:
                text = data.get("text/plain") or "".join(output["text"])
                parts.append(f"```{{code-block}} text\n:class: output\n\n{text.rstrip()}\n```")
    return "\n\n".join(parts) + "\n"


def generate(app: Sphinx) -> None:
    """Write the pages that have no source of their own."""
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for group in public().values():
        for name, item in group.items():
            (GENERATED / f"{name}.rst").write_text(reference_page(name, item), "utf-8")
    for path in (DOCS.parent / "examples").glob("*.ipynb"):
        (GENERATED / f"{path.stem}.md").write_text(notebook_page(path), "utf-8")


def toctree(entries: list[str], caption: str = "") -> str:
    """Put pages into the sidebar."""
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["\n```{toctree}", *options, "", *entries, "```\n"])


def adapt(app: Sphinx, page: str, source: list[str]) -> None:
    """Add to a page what a git host could not show."""
    notebook = re.compile(r"\]\((?:\.\./)?examples/(\w+)\.ipynb\)")
    text = notebook.sub(r"](_generated/\1.md)", source[0])
    if page == "index":
        app.env.note_dependency(DOCS.parent / "README.md")
        sections = [section.partition("\n") for section in text.split("\n## ")[1:]]
        text = notebook.sub(r"](_generated/\1.md)", (DOCS.parent / "README.md").read_text("utf-8"))
        text = re.sub(r"\]\((?!http|#|_generated/)", "](../", text).replace("](../docs/", "](")
        for caption, _, links in sections:
            entries = re.findall(r"\[(.+?)\]\((.+?)\.md\)", links)
            text += toctree([f"{title} <{target}>" for title, target in entries], caption)
    elif page == "api":
        for module, group in public().items():
            names = "".join(f"   ~{name}\n" for name in group)
            text += f"\n## `{module}`\n\n```{{eval-rst}}\n.. autosummary::\n   :nosignatures:\n\n"
            text += f"{names}```\n{toctree([f'_generated/{name}' for name in group])}"
    source[0] = text


def setup(app: Sphinx) -> None:
    """Connect the two steps."""
    app.connect("builder-inited", generate)
    app.connect("source-read", adapt)
