"""Execute the notebooks in examples/. With --write, store their new output in them.

Without it, a notebook fails if a cell raises an error, if it gives a warning of the package's that
its stored output lacks, or the reverse, or if a cell shows more or fewer figures than are stored.
With --small, the simulated study of strokes has 200 people, and warnings are not compared. That is
enough to show that a notebook's calls work with other versions of the libraries.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from traitlets.config import Config

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
# Python prints a warning with the path of the file that gave it, which differs on every run.
SETUP = """
import warnings
warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\\n"
%config InlineBackend.print_figure_kwargs = {"bbox_inches": "tight", "dpi": 80}
"""
SMALL = """
import msmbayes
msmbayes.datasets.stroke_like = lambda *_, whole=msmbayes.datasets.stroke_like, **k: whole(200, **k)
"""
WARNING = re.compile(r"^(?:Data|Fit|Prediction)Warning(?=: )", re.MULTILINE)


def execute(stored: NotebookNode, small: bool) -> NotebookNode:
    """Run a copy in an empty folder, and keep only the output that is the same on any machine."""
    notebook = nbformat.from_dict(stored)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP + SMALL * small))
    with tempfile.TemporaryDirectory() as folder:
        private = {} if os.name == "nt" else {"transport": "ipc", "ip": f"{folder}/kernel"}
        client = NotebookClient(
            notebook,
            timeout=1200,
            record_timing=False,
            coalesce_streams=True,
            config=Config({"KernelManager": private}),
        )
        client.execute(cwd=folder)
    del notebook.cells[0]
    notebook.metadata = stored.metadata
    for count, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        cell.execution_count = count
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = count
            if output.get("name") == "stderr":  # progress bars, logs and the compiler's notice
                lines = output.text.splitlines(keepends=True)
                output.text = "".join(line for line in lines if re.match(r"\w*Warning: ", line))
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    return notebook


def outline(cell: NotebookNode) -> dict[str, object]:
    """Return what must not change unnoticed in a cell's output."""
    outputs = cell.get("outputs", [])
    return {
        "warnings": WARNING.findall("".join(output.get("text", "") for output in outputs)),
        "figures": sum("image/png" in output.get("data", {}) for output in outputs),
    }


def main() -> int:
    """Run the notebooks, and return the number of cells that changed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="store the new output")
    mode.add_argument("--small", action="store_true", help="use fewer subjects, to be quick")
    arguments, changed = parser.parse_args(), 0
    for path in arguments.notebooks or sorted(EXAMPLES.glob("*.ipynb")):
        began, stored = time.perf_counter(), nbformat.read(path, as_version=4)
        fresh = execute(stored, arguments.small)
        print(f"{time.perf_counter() - began:4.0f} s  {path.name}", flush=True)
        if arguments.write:
            nbformat.write(fresh, path)
            continue
        for old, new in zip(stored.cells, fresh.cells, strict=True):
            judged = ["figures"] if arguments.small else ["figures", "warnings"]
            if any(outline(old)[key] != outline(new)[key] for key in judged):
                changed += 1
                print(f"Cell {new.execution_count} had {outline(old)}, and now has {outline(new)}.")
                print(*(output.get("text", "") for output in new.outputs), sep="")
    return changed


if __name__ == "__main__":
    sys.exit(main() > 0)
