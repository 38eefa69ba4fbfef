"""Sound random input gives the right result, and malformed input that or one of our own errors."""

import contextlib
import datetime as dt
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from studies import ALL, NAMES, TRUTH, panel_of, study

import msmbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.MsmBayesWarning")
TERMS = [
    "1",
    "age",
    "x",
    "region",
    "age:x",
    "weibull(age)",
    "pspline(age, k=5)",
    "piecewise(age, cuts=[78])",
    "C(x)",
    "np.log(age)",
]
JUNK = [None, np.nan, "", "?", -1, 0, 1e300, np.inf, True, "dead", "alive", "well", 70.5]


def exercise(seed):
    """Fit a random model to a few damaged rows, and ask for predictions; return the fit."""
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    frame = study(pick([2, 5, 25]), TRUTH, seed).assign(w=1.0, sure=False, how=None).astype(object)
    for _ in range(pick([0, 0, 1, 3])):
        frame.iloc[rng.integers(len(frame)), rng.integers(frame.shape[1])] = pick(JUNK)
    frame.index = pick([frame.index, np.zeros(len(frame), int), frame.index.astype(str)])
    extras = pick(
        [{}, {}, {"weights": "w"}, {"known": "sure"}, {"scheme": "how"}, {"cluster": "region"}]
    )
    panel = panel_of(
        frame,
        exact=pick([["dead"], ["dead"], [], "all", ["ill", "dead"]]),
        censored={"alive": ["well", "ill"]},
        **extras,
    )
    str(panel.summary())
    model = mb.MarkovModel(
        panel,
        {ALL: "1", pick(["well->ill", "ill->dead, well->dead"]): f"{pick(TERMS)} + {pick(TERMS)}"},
        grid=pick(["visits", "visits", 4.0]),
        misclassification=pick(
            [None, None, "well->ill", {"ill->well": 0.1}, {"well->ill, ill->well": "x"}]
        ),
    )
    fit = model.fit(
        smoothing=pick([10, "aic", "reml"]),
        covariance=pick(["auto", "scoring", "sandwich"]),
        max_iterations=100,
    )
    str(fit.summary())
    person = {
        name: panel.to_frame()[name].dropna().iloc[0]
        for name in model._study.data.variables
        if name != "age"
    }
    str(fit.hazard_ratios())
    fit.decode()
    str(fit.life_expectancy(75, 90, covariates=person, n_draws=20, start_states=pick([None, "1"])))
    return fit


def unless(damaged):
    """Allow a refusal of damaged input only."""
    return contextlib.suppress(*[mb.MsmBayesError] * bool(damaged))


def test_only_the_packages_own_errors():
    fits = []
    for seed in range(80):
        with contextlib.suppress(mb.MsmBayesError):
            fits.append(exercise(seed))
    # Some of the models have no meaning, or no data; but refusing many more would be a fault.
    assert len(fits) >= 20
    for fit in fits:
        assert np.isfinite(fit.loglik)
        assert fit.warnings or (fit.converged and np.isfinite(fit.se).all())


CELLS = [*JUNK, -np.inf, pd.NA, pd.NaT, "1,5", "01/02/2003", "2003-02", "31/02/03", 2003, 20030201]
CELLS += [dt.date(2003, 2, 1), pd.Timedelta(days=3), " ", "Total", "NULL", [1], (1, 2), 1j, b"x"]
SETTINGS = [
    None,
    "",
    "id",
    "x",
    "age",
    "state",
    "{wave}",
    "all",
    0,
    2.5,
    True,
    [],
    ["x"],
    [[1]],
    {},
]
SETTINGS += [
    {"x": 1},
    {"x": [[1]]},
    {1: [None]},
    np.nan,
    "days",
    "excel",
    "%d/%m/%Y",
    "%Y%Q",
    "dead",
]
SHARED = "subject unit dayfirst date_format time_name missing birth states censored exact clocks"
SHARED += " weights cluster known scheme every_entry_dated"


def picker(seed):
    rng = np.random.default_rng(seed)
    return rng, lambda options: options[rng.integers(len(options))]


def layout(seed):
    """Return a small table in a random layout, its keywords, and its person-time."""
    _, pick = picker(seed)
    long = study(4, TRUTH, seed % 5)[["id", "age", "state", "x"]]
    people = long.groupby("id").agg(x=("x", "first"), first=("age", "min"), last=("age", "max"))
    people["died"] = long.groupby("id")["state"].last() == "dead"
    people["death"] = people["last"].where(people["died"])
    ends, years = {"death": "death", "last_alive": "last"}, (people["last"] - people["first"]).sum()
    name = pick(["long", "visits", "wide", "onset_bounds"])
    if name == "long":
        frame, keywords = long, {"time": "age", "state": "state", "exact": ["dead"]}
    elif name == "visits":
        frame = long.join(people[["death", "last"]], on="id")
        keywords = {"time": "age", "state": "state", "dead": "dead"} | ends
    elif name == "wide":
        waves = long.assign(wave=long.groupby("id").cumcount()).pivot(index="id", columns="wave")
        waves.columns = [f"{column}{wave}" for column, wave in waves.columns]
        frame = waves.join(people[["death", "last"]]).reset_index()
        keywords = {"time": "age{wave}", "state": "state{wave}", "varying": {"x": "x{wave}"}} | ends
        keywords |= {"dead": "dead", "state_name": "state"}
    else:
        frame = people.assign(
            age1=people["first"], age2=people["last"] - 0.1, ill=people["x"]
        ).reset_index()
        keywords = {"entry": "first", "last_well": "age1", "first_ill": "age2", "ill": "ill"}
        keywords |= {"exit": "last", "died": "died"}
    if pick([False, True]):
        form, born = pick([None, "%Y-%m", "%d/%m/%Y"]), pd.Timestamp("1930-01-01")
        for column in frame.filter(regex="age|death|last|first"):
            dates = born + pd.to_timedelta(frame[column] * 365.25, "D")
            frame[column] = dates.dt.strftime(form) if form else dates
        frame["born"], keywords["birth"] = born, pick([None, "born"])
        keywords["dayfirst"] = True
    slack = 4 * 31 / 365 if "birth" in keywords else 1e-9  # a month for each subject
    return name, frame, keywords | {"subject": "id"}, pytest.approx(years, abs=slack)


def use(panel):
    """Check a panel, and evaluate a model on it; return its person-time."""
    assert panel.to_frame()[panel.time].dtype.kind in "iuf"
    assert np.isfinite(panel.summary().facts["Person-time"])
    with contextlib.suppress(mb.ModelError):  # four people may lack a state, or share their x
        model = mb.MarkovModel(panel, {ALL: "1", "well->ill": "x"})
        assert not np.isnan(model.loglik(dict.fromkeys(model.parameter_names, -1)))
    return panel.summary().facts["Person-time"]


@settings(max_examples=250)
@given(st.integers(0, 10**6), st.sampled_from([False, True, True, True, True]))
def test_malformed_panels_and_layouts(seed, damaged):
    name, frame, keywords, years = layout(seed)
    rng, pick = picker(seed + 1)
    for _ in range(damaged * pick([0, 1, 1, 3])):
        column, cell = pick(frame.columns), pick(CELLS)
        spoiled = rng.random(len(frame)) < pick([0.2, 1])
        cells = [cell if bad else old for old, bad in zip(frame[column], spoiled, strict=True)]
        frame[column] = pd.Series(cells, dtype=pick([object, None]))
    for _ in range(damaged * pick([0, 0, 1, 2])):
        keywords[pick([*keywords, *SHARED.split()])] = pick(SETTINGS)
    frame = pick(
        [frame] * 6 + [frame.set_axis([0] * len(frame))] + [frame[:0], frame[:1]] * damaged
    )
    build = mb.Panel if name == "long" else getattr(mb.Panel, f"from_{name}")
    with unless(damaged):
        assert use(build(frame, **keywords)) == years or damaged


@settings(max_examples=140)
@given(st.integers(0, 10**6), st.sampled_from([False, True, True]))
def test_malformed_files(tmp_path, seed, damaged):
    (name, frame, keywords, years), path = layout(seed), tmp_path / "study"
    rng, pick = picker(seed + 1)
    kind = pick(["text"] * 6 + ["xlsx", "parquet", "dta"])
    if kind == "text":
        encoding = pick(["utf-8", "utf-8", "utf-16", "cp1252"])
        options = {"sep": pick(",;\t "), "decimal": pick("..,"), "encoding": encoding}
        frame.to_csv(path, index=False, na_rep="NA" * (options["sep"] == " "), **options)
    elif kind == "dta":
        pyreadstat.write_dta(frame, path, variable_value_labels={"x": {0: "no"}})
    else:
        with path.open("wb") as file:
            (frame.to_excel if kind == "xlsx" else frame.to_parquet)(file)
    content = bytearray(path.read_bytes())
    scraps = [b"", b'"', b",", b";", b"\n", b"\r", b"\x00", b"\xff", b" ", b"\n\n,,\n", b"Total"]
    for _ in range(pick([0, 1, 2, 8]) if kind == "text" and damaged else 0):
        at = rng.integers(len(content) + 1)
        content[at : at + pick([0, 1, 30])] = pick(scraps)
    path.write_bytes(content[: pick([None] * 5 + [0, 3, len(content) // 2] * damaged)])
    if damaged and pick([False, False, True]):
        option = pick(["sep", "decimal", "encoding", "skip_rows", "table", "value_labels"])
        keywords[option] = pick([*SETTINGS, ",", ";", "utf-16", "hex", 1, 500])
    with unless(damaged):
        assert len(mb.read_table(path)) == len(frame) or damaged
    with unless(damaged):
        assert use(mb.read_panel(path, layout=name, **keywords)) == years or damaged


PARTS = ["well", "ill", "dead", "Well", "1", "->", "->", "→", ",", " ", "-", ">", "", "(", "\n"]
KEYS = st.recursive(
    st.sampled_from([ALL, "well->ill", "well", "ill", "dead", None, 1, 2.5, np.nan, b"well->ill"])
    | st.lists(st.sampled_from(PARTS), max_size=7).map("".join),
    lambda inner: st.lists(inner, max_size=3).map(tuple),
    max_leaves=5,
)
MODELS = [
    lambda panel, key: mb.MarkovModel(panel, {key: "1"}),
    lambda panel, key: mb.MarkovModel(panel, {ALL: "1"}, shared={key: "x"}),
    lambda panel, key: mb.MarkovModel(panel, {ALL: "1"}, misclassification=key),
    lambda panel, key: mb.MarkovModel(panel, {ALL: "1"}, misclassification={key: 0.1}),
    lambda panel, key: mb.SemiMarkovModel(panel, {key: "1"}),
    lambda panel, key: mb.OrdinalModel(panel, key, step=1),
]


@settings(max_examples=300)
@given(st.sampled_from(MODELS), KEYS)
def test_malformed_keys(panel, build, key):
    with contextlib.suppress(mb.MsmBayesError):
        assert build(panel, key).parameter_names


@settings(max_examples=150)
@given(KEYS)
@example(" well → ill,ill->dead\n")
@example(("ill", "well"))
@example((("well", "ill"), ("well", "dead")))
@example("well->ill, well->ill")
def test_a_key_is_taken_just_when_it_names_transitions(panel, key):
    if isinstance(key, str):
        moves = re.sub(r"\s*(->|→)\s*", "->", key).split(",")
    else:
        pairs = key if isinstance(key, tuple) and set(map(type, key)) == {tuple} else [key]
        moves = [
            "->".join(str(s).strip() for s in p) * (len(p) == 2) if type(p) is tuple else ""
            for p in pairs
        ]
    moves = [move.strip() for move in moves]
    if set(moves) <= set(NAMES) and len(set(moves)) == len(moves):
        model = mb.MarkovModel(panel, {ALL: "1"}, shared={key: "x"})
        assert f"{', '.join(moves)}: x" in model.parameter_names
    else:
        with pytest.raises(mb.ModelError):
            mb.MarkovModel(panel, {ALL: "1"}, shared={key: "x"})


def test_many_states_and_transitions():
    moves = [(a, b) for a in range(8) for b in (a - 1, a + 1, 8) if b >= 0 and (a, b) != (7, 8)] + [
        (7, 8)
    ]
    plan = pd.DataFrame({"id": np.arange(3000).repeat(5), "t": np.tile(np.arange(5), 3000)})
    panel = mb.Panel(
        plan.assign(s=plan["id"] % 8), subject="id", time="t", state="s", exact=[8], states=range(9)
    )
    hazards = {tuple(moves): "1"}
    truth = np.random.default_rng(0).normal(-2, 0.5, len(moves))
    fit = mb.MarkovModel(
        mb.MarkovModel(panel, hazards).simulate(truth, random_seed=0), hazards
    ).fit()
    assert ((fit.params - truth).abs() / fit.se).max() < 3.5
