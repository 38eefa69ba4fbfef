"""The manual's examples run, its links lead somewhere, and its notebooks are fit to be read."""

import json
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import msmbayes as mb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
FROM_MSM = ROOT / "docs" / "from-msm.md"  # its example needs R's data, so .ci/real_data.py runs it


def name(path):
    return path.name


def cells(path, kind):
    return [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == kind]


def prose(path):
    if path.suffix == ".ipynb":
        return "\n".join("".join(cell["source"]) for cell in cells(path, "markdown"))
    return re.sub(r"```.*?```", "", path.read_text("utf-8"), flags=re.DOTALL)


def links(path):
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(path))
    return [((path.parent / (target or path.name)).resolve(), anchor) for target, anchor in found]


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Extrapolation")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if p != FROM_MSM and EXAMPLE.search(p.read_text("utf-8"))], ids=name
)
def test_examples_run(page, capsys):
    exec("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), {})
    assert capsys.readouterr().out


def test_the_figure_can_be_drawn_again(tmp_path):
    runpy.run_path(str(ROOT / "docs" / "overview.py"))["draw"](tmp_path / "overview.png")
    drawn, shipped = (plt.imread(folder / "overview.png") for folder in (tmp_path, ROOT / "docs"))
    assert drawn.shape == shipped.shape


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name)
def test_links(page):
    for target, anchor in links(page):
        assert target.is_file()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize("contents", [ROOT / "README.md", ROOT / "docs" / "index.md"], ids=name)
def test_every_page_is_listed(contents):
    unlisted = {p.resolve() for p in PAGES + NOTEBOOKS} - {target for target, _ in links(contents)}
    assert {path.name for path in unlisted} <= {"README.md", "index.md"}


def test_the_counterparts_of_r_functions_exist():
    fit = mb.MarkovModel(mb.datasets.stroke_like(100), {"1->2, 1->3, 2->3": "1"}).fit()
    owners = {"mb.checks": mb.checks, "mb": mb, "fit": fit, "model": fit.model}
    owners |= {"panel": fit.model.panel, "years": fit.life_expectancy(70, until=75)}
    calls = re.findall(rf"`({'|'.join(owners)})\.(\w+)", prose(FROM_MSM))
    assert len(calls) > 30
    assert not [(owner, call) for owner, call in calls if not hasattr(owners[owner], call)]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_notebooks_are_stored_whole_and_clean(path):
    code = cells(path, "code")
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert path.stat().st_size < 600_000
    outputs = [output for cell in code for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output["output_type"] != "error"
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"/\w+/\w+|\.py\b|\r|\x1b|it/s|compiling| at 0x|<Axes", text)
