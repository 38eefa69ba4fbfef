"""The manual's examples run, its links lead somewhere, and its notebooks are fit to be read."""

import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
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


STROKE = {"1->2: age": 0.065, "1->3: age": 0.093}
ELSA = {"1->2: age": 0.030, "1->2: sex": 0.552, "2->3: education": -0.836}


def near(fit, truth):
    """Whether a fit is within three standard errors of what its data were simulated from."""
    truth = pd.Series(truth)
    return ((fit.params[truth.index] - truth).abs() < 3 * fit.se[truth.index]).all()


def healthy_years(smoker):
    """The true healthy life expectancy at 65 in ageing_like."""
    ages = np.linspace(65, 125, 6001)
    onset, death = np.exp(-8 + 0.07 * ages + 0.6 * smoker) / 0.07, np.exp(-10 + 0.09 * ages) / 0.09
    return np.trapezoid(np.exp(onset[0] + death[0] - onset - death), ages)


def same_figure(*paths):
    """Text is grey, and varies with the fonts; the curves and their bands are in colour."""
    drawn, shipped = (np.ptp(plt.imread(path)[..., :3], axis=-1) > 0.1 for path in paths)
    return (drawn & shipped).sum() > 0.85 * (drawn | shipped).sum()


def readme(v, shown):
    row = shown[1].to_frame().iloc[0]
    stated = re.search(r"expectancy: ([\d.]+) years", PAGES[0].read_text("utf-8"))[1]
    return [
        row["estimate"] == pytest.approx(float(stated), abs=0.07),
        row["lower"] < healthy_years(0) < row["upper"],
        *((v.posterior.params - v.fit.params).abs() < 0.15 * v.fit.se),
    ]


def heterogeneity(v, shown):
    page, name = (ROOT / "docs" / "heterogeneity.md").read_text("utf-8"), f"{v.worse}: u"
    sd, reach = v.fit.params[name], 1.96 * v.fit.se[name]
    return [
        near(v.fit, {name: 0.8, "well->ill: smoker": 0.6}),
        near(v.grouped, v.truth),
        f"lowers AIC by {v.plain.aic - v.fit.aic:.0f}." in page,
        f"{sd:.2f} (95% interval {sd - reach:.2f} to {sd + reach:.2f})" in page,
        re.findall(r"\)  # (0\.\d\d)\n", page) == [f"{x.point.item():.2f}" for x in shown[2:5]],
        abs(v.mixed.aic - v.fit.aic) < 4,
    ]


def hazards(v, shown):
    """To draw its figure again, run the page and move hazards.png to docs/."""
    covered = []
    for term, fit in v.fits.items():
        found, truth = fit.hazard(v.times).to_frame(), v.truths[term](v.times)
        covered.append(((found["lower"] < truth) & (truth < found["upper"])).mean())
    return [
        np.mean(covered) > 0.85,
        same_figure("hazards.png", ROOT / "docs" / "hazards.png"),
        shown[0].point.sel(from_state="well") > shown[0].point.sel(from_state="ill"),
    ]


def hidden_states(v, shown):
    errors, entering = (estimate.point.values for estimate in shown[:2])
    return [
        np.allclose([errors[0, 1], errors[1, 0], entering[1]], [0.05, 0.15, 0.2], atol=0.015),
        shown[3].point.sum().item() == pytest.approx(1),
    ]


def tutorial(v, shown):
    """To draw its figure again, run the page and move tutorial.png to docs/."""
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    number, healthy = re.compile(r"-?\d+(?:\.\d+)?"), v.table.xs("well", level="state")
    blocks = re.findall(r"```text\n(.*?)```", page, re.DOTALL)
    # Counts and Wald limits repeat anywhere. The p-value and the last table rest on random draws.
    for block, value, slack in zip(blocks, shown, [0, 0, 0.15, 0.25], strict=True):
        assert number.sub("", block).split() == number.sub("", str(value)).split()
        stated, found = (np.array(number.findall(text), float) for text in (block, str(value)))
        np.testing.assert_allclose(found, stated, rtol=0, atol=slack)
    truth = np.array([healthy_years(0), healthy_years(1), healthy_years(1) - healthy_years(0)])
    return [
        Path("study.csv").read_text().startswith(re.search(r"```none\n(.*?)```", page, re.S)[1]),
        v.table["estimate"].round(1).tolist() == stated[::4].tolist(),
        f"are {truth[0]:.1f} years for non-smokers and {truth[1]:.1f} for smokers" in page,
        *((healthy["lower"] < truth) & (truth < healthy["upper"])),
        same_figure("tutorial.png", ROOT / "docs" / "tutorial.png"),
    ]


# What must hold of each page's variables, and of what it printed, in order.
CLAIMS = {
    "README.md": readme,
    # Its worked extension prints whether each thing that it claims is true.
    "architecture.md": lambda v, shown: [isinstance(x, bool | np.bool_) and x for x in shown],
    "calibration.md": lambda v, shown: [
        shown[1].empty,
        *(shown[0]["bias"].filter(like="years").abs() < 0.1 * shown[0]["truth"].iloc[-2:]),
    ],
    "checking.md": lambda v, shown: [
        shown[0].loc["p_value", "ageing"] < 1e-6,
        near(v.ageing, {"1->5, 2->5, 3->5, 4->5: age": 0.042}),
    ],
    "data.md": lambda v, shown: [shown[0].loc["well", "ill"] == 1, shown[0].sum().sum() == 4],
    "decisions.md": lambda v, shown: [
        0.5 < v.result.acceptability(30_000)["drug"].item() < 0.95,
        *(v.result.increments().interval()[0] > 0).values.ravel(),
        *(shown[1].contrast("sex").sel(state="well").point < 0).values,
    ],
    "imputation.md": lambda v, shown: [
        near(v.pooled, {"well->ill: smoker": 0.6}),
        v.pooled.missing_information["well->ill: smoker"] > 0.15,
        v.pooled.missing_information["well->ill: age"] < 0.1,
    ],
    "registers.md": lambda v, shown: [
        near(v.fit, {"well->ill: smoker": 0.6, "well->ill: age": 0.07}),
        v.fit.summary().facts["Shards"] == 4,
        shown[0].point.sel(from_state="well") > shown[0].point.sel(from_state="ill"),
    ],
    "reporting.md": lambda v, shown: [
        near(v.fit, {"well->ill: smoker": np.log(1.8), "well->ill: age": 0.07}),
        shown[1].iloc[0, 0] in Path("ratios.html").read_text("utf-8"),
        shown[3].shape == (6, 2),
    ],
    "extending.md": lambda v, shown: [
        near(v.fit, dict(zip(v.names, [0.07, 0.09, 0.07], strict=True))),
        np.ptp(v.fit.params[v.names]) < np.ptp(v.model.fit().params[v.names]),
        *((shown[0].point > 0.1) & (shown[0].point < 0.8)).values,
    ],
    "files.md": lambda v, shown: [
        shown[0]["id"].tolist() == ["007"] * 3 + ["7"] * 2,
        shown[0]["age"].iloc[0] == pytest.approx(70.215, abs=1e-3),
    ],
    "fitting.md": lambda v, shown: [
        near(v.fit, {"1->5, 2->5, 3->5, 4->5: age": 0.042, "3->4: sex": 0.141}),
        shown[2] == pytest.approx(2 * shown[1] - 2 * shown[0]),
        shown[5] < 0.7 and shown[6] > 400,
        shown[7]["age + smoker"] > 0.5,
    ],
    "hazards.md": hazards,
    "heterogeneity.md": heterogeneity,
    "hidden-states.md": hidden_states,
    "models.md": lambda v, shown: ["2->1: piecewise(age)[70, inf)" in shown[0]],
    "ordinal.md": lambda v, shown: [
        near(v.fit, {"3: duration": 0.2193, "all: hba1c": 0.2364, "all: diastolic": 0.01856}),
        shown[0].point.sel(parameter="all: hba1c") == pytest.approx(np.exp(0.2364), rel=0.05),
    ],
    "outcomes.md": lambda v, shown: [
        near(v.fit, {"well->ill: Intercept": np.log(0.15), "fev in ill: log_sd": np.log(12)}),
        np.allclose(shown[0].point, [95, 70], atol=1.5),
        *(np.diff(shown[1].point.sel(from_state="well")) < 0),
        abs(shown[2].table["residual"].std() - 1) < 0.05,
    ],
    "parallel.md": lambda v, shown: [np.allclose(shown[0], v.fit.se, rtol=0.5)],
    "prediction.md": lambda v, shown: [near(v.fit, ELSA), *(shown[0].to_frame()["lower"] > 0)],
    "priors.md": lambda v, shown: [
        shown[0].loc["well->dead: pspline(age) trend", "prior"] == "Normal(0, 5)",
        shown[1].size == 20 and 0 < shown[1].min() < shown[1].max() <= 12,
        np.allclose(shown[2].iloc[:, :3], [[6, 4, 9], [0.06, 0.03, 0.12], [2, 1.3, 3]], rtol=0.12),
        shown[3]["posterior_median"].item() == pytest.approx(390 / 500, abs=0.02),
    ],
    "reshaping.md": lambda v, shown: [
        shown[0]["state"].tolist()[:5] == ["able", "disabled", "dead", "able", "alive"],
        shown[0]["age"].iloc[0] == pytest.approx(71.25, abs=0.01),
    ],
    "saving.md": lambda v, shown: [
        near(v.loaded, STROKE),
        np.allclose(shown[0].point, v.fit.life_expectancy(70, 90, start_states="age").point),
    ],
    "semi-markov.md": lambda v, shown: [
        near(v.fit, {"ill->well: duration": -0.5}),
        near(v.after, STROKE | {"2->3: duration": -0.11}),
        shown[0].p_value < 0.001,
        shown[0].table["statistic"].idxmax() == "ill->well",
    ],
    "surveys.md": lambda v, shown: [re.search(r"Converged +yes.*sandwich", str(shown[0]), re.S)],
    "tutorial.md": tutorial,
}


@pytest.mark.filterwarnings("ignore:Extrapolation")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if p != FROM_MSM and EXAMPLE.search(p.read_text("utf-8"))], ids=name
)
@pytest.mark.filterwarnings("ignore:Subjects can leave:msmbayes.DataWarning")  # its page says so
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # for the files that a page writes
    shown = []
    variables = {"__name__": "__main__", "print": lambda *values, **_: shown.extend(values)}
    exec("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), variables)
    for value in shown:
        # Only a frame may have gaps: of missing values, or of tests that do not apply.
        if not isinstance(value, pd.DataFrame):
            assert not re.search(r"\b(nan|inf)\b(?!\))", str(value), re.IGNORECASE)
    held = [bool(claim) for claim in CLAIMS[page.name](SimpleNamespace(**variables), shown)]
    assert held == [True] * len(held) != []


def test_the_quickstart_prints_the_truth_and_draws_the_readmes_figure(tmp_path, capsys):
    """To draw it again, run the quickstart and move quickstart.png to docs/overview.png."""
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))["main"](tmp_path / "drawn.png")
    printed = capsys.readouterr().out
    found = re.findall(r"smoker +([\d.]+) years \(([\d.]+) to ([\d.]+)\)", printed)
    assert len(found) == 2
    for smoker, (estimate, lower, upper) in enumerate(np.array(found, dtype=float)):
        assert lower < healthy_years(smoker) < upper < 1.15 * estimate
    assert same_figure(tmp_path / "drawn.png", ROOT / "docs" / "overview.png")


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name)
def test_links(page):
    for target, anchor in links(page):
        assert target.is_file()
        assert not anchor or anchor in anchors(target)


@pytest.mark.parametrize("contents", [ROOT / "README.md", ROOT / "docs" / "index.md"], ids=name)
def test_every_page_is_listed(contents):
    unlisted = {p.resolve() for p in PAGES + NOTEBOOKS} - {target for target, _ in links(contents)}
    assert {path.name for path in unlisted} <= {"README.md", "index.md"}


def test_the_readme_groups_the_pages_as_the_contents_do():
    def outline(text):
        return re.findall(r"^#+ (\w+)$|^[-|] \[(.+?)\]", text, re.MULTILINE)

    manual = prose(ROOT / "README.md").partition("## Manual\n")[2]
    assert outline(manual) == outline(prose(ROOT / "docs" / "index.md"))[1:]
    assert outline(manual)[:2] == [("Tutorial", ""), ("", "Tutorial")]


def test_the_counterparts_of_r_functions_exist():
    fit = mb.MarkovModel(mb.datasets.stroke_like(100), {"1->2, 1->3, 2->3": "1"}).fit()
    owners = {"mb.checks": mb.checks, "mb": mb, "fit": fit, "model": fit.model}
    owners |= {"panel": fit.model.panel, "years": fit.life_expectancy(70, until=75)}
    ours = re.sub(r"(?m)^\|[^|]*", "", prose(FROM_MSM))  # a table's first column is R's
    calls = re.findall(rf"`({'|'.join(owners)})\.(\w+)", ours)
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
