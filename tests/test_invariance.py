"""A fit does not depend on row order, labels, the unit and origin of time, or covariates' scale."""

import re
from decimal import Decimal
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from studies import ALL, NAMES, STATES, TRUTH, study

import msmbayes as mb

LABELS = [
    (0, 1, 2),
    (30, 2.5, 7),
    ("z", "Y", "x"),
    ("健康", "больной", "نهاية"),
    ("a, b", "c->d", "e"),
]


def markov(panel, well, ill, dead, unit):
    hazards = {((well, ill),): "age + score", ((well, dead), (ill, well), (ill, dead)): "1"}
    return mb.MarkovModel(panel, hazards, shared={((well, dead), (ill, dead)): "age"})


def semi_markov(panel, well, ill, dead, unit):
    hazards = {((well, ill),): "age + score", ((well, dead),): "age", ((ill, dead),): "duration"}
    youngest = panel.to_frame()["age"].min()
    return mb.SemiMarkovModel(panel, hazards, healthy_at=youngest - 10 * unit)


def ordinal(panel, well, ill, dead, unit):
    moves = ((well, ill), (well, dead), (ill, well), (ill, dead))
    return mb.OrdinalModel(panel, moves, step=0.5 * unit, slopes="score", common_slopes="age")


@cache
def data(build):
    truth = TRUTH | {"ill->well: Intercept": -50} if build is semi_markov else TRUTH
    return study(200, truth, seed=4)


def results(build, order=None, labels=STATES, unit=1, origin=0, scale=1, shift=0):
    """Fit transformed data; return what is to stay the same, on the original scales."""
    frame = data(build)
    frame = frame.assign(
        age=(frame["age"] + origin) * unit,
        score=(frame["score"] + shift) * scale,
        state=frame["state"].map(dict(zip(STATES, labels, strict=True))),
    )
    if order is not None:
        rng = np.random.default_rng(order)
        frame = frame.assign(id=rng.permutation(1000)[frame["id"]]).sample(frac=1, random_state=rng)
    # Only the ordinal model gives the order of the states a meaning.
    states = labels if build is ordinal else None
    panel = mb.Panel(
        frame, subject="id", time="age", state="state", exact=labels[2:], states=states
    )
    fit = build(panel, *labels, unit).fit()
    slopes = {}
    for term, factor in ("age", unit), ("duration", unit), ("score", scale):
        names = [name for name in fit.params.index if name.endswith(f": {term}")]
        slopes[term] = sorted(
            zip(fit.params[names] * factor, fit.se[names] * abs(factor), strict=True)
        )
    start, end = (70 + origin) * unit, (80 + origin) * unit
    person = {"covariates": {"score": (0.5 + shift) * scale}, "n_draws": 0}
    person |= {"duration": 2 * unit} if build is semi_markov else {}
    chances = fit.transition_probabilities(start, end, **person).point
    # A dated death has a density, which is per unit of time; in a chain it has a probability.
    densities = (build is not ordinal) * (data(build)["state"] == "dead").sum()
    return (
        fit.loglik + densities * np.log(unit),
        np.array([pair for pairs in slopes.values() for pair in pairs]),
        [float(chances.sel(from_state=a, to_state=b)) for a in labels[:2] for b in labels],
    )


plain_results = cache(results)


@pytest.mark.parametrize("build", [markov, semi_markov, ordinal])
@pytest.mark.parametrize(
    "changes",
    [
        {"order": st.integers(0, 100)},
        {"labels": st.sampled_from(LABELS)},
        {"unit": st.sampled_from([12, 365.25, 0.01]), "origin": st.sampled_from([1950, 0, -70])},
        {"scale": st.sampled_from([1e6, 1e-6, -3]), "shift": st.sampled_from([2000, 0, -5])},
    ],
    ids=["rows", "labels", "time", "covariate"],
)
@settings(max_examples=5)
@given(st.data())
def test_the_fit_is_the_same(build, changes, draws):
    loglik, slopes, chances = results(build, **draws.draw(st.fixed_dictionaries(changes)))
    expected = plain_results(build)
    assert loglik == pytest.approx(expected[0], abs=1e-5)
    np.testing.assert_allclose(
        slopes / expected[1][:, 1:], expected[1] / expected[1][:, 1:], atol=1e-3
    )
    np.testing.assert_allclose(chances, expected[2], atol=1e-4)


def scheduled():
    """Return a study on a schedule, whose few round times are easily taken for something else."""
    frame = study(120, TRUTH, seed=6)
    frame = frame.assign(t=frame.groupby("id").cumcount() + 1.0, dose=frame["id"] % 12)
    return frame[["id", "t", "state", "dose"]]


def slope_and_rates(frame, names, unit=1.0, scale=1.0, path=None):
    subject, time, state, dose = names
    roles = {"subject": subject, "time": time, "state": state, "exact": []}
    panel = mb.Panel(frame, **roles) if path is None else mb.read_panel(path, **roles)
    fit = mb.MarkovModel(panel, {ALL: "1", "well->ill": f"`{dose}`"}).fit()
    rates = np.exp(fit.params[[f"{name}: Intercept" for name in NAMES[1:]]]) * unit
    return [fit.loglik, fit.params.get(f"well->ill: {dose}", np.nan) * scale, *rates]


@cache
def untouched():
    return slope_and_rates(scheduled(), scheduled().columns)


TYPES = {
    "text": lambda column: column.astype(str),
    "padded text": lambda column: column.map("{:.4f}".format),
    "object": lambda column: column.astype(object),
    "nullable": lambda column: column.convert_dtypes(),
    "decimal": lambda column: column.astype(str).map(Decimal),
}
CHANGES = st.fixed_dictionaries(
    {},
    optional={
        "names": st.sampled_from(
            [("ID", "Date", "STATE", "Dose"), ("who", "age", "s", "C"), ("n°", "t.1", "é", "a b")]
        ),
        "unit": st.sampled_from([12, 365.25, 100, 0.01, 10_000]),
        "origin": st.sampled_from([0.2, 0.19, 0.2003, 2000, 2000.01, 200_100, 20_010_100, 40_000]),
        "scale": st.sampled_from([1000, 0.5, -1]),
        "shift": st.sampled_from([0.001, 2000, 20_010_101]),
        "order": st.integers(0, 100),
        "types": st.tuples(st.sampled_from(["id", "t", "dose"]), st.sampled_from(list(TYPES))),
        "file": st.sampled_from([(",", "."), (";", ","), ("\t", "."), (";", ".")]),
    },
)


@settings(max_examples=150)
@given(CHANGES)
@example({"origin": 0.2})
@example({"origin": 0.2, "types": ("t", "padded text"), "file": (",", ".")})
@example({"types": ("dose", "text")})
def test_no_change_to_a_valid_panel_changes_its_fit_in_silence(tmp_path, changes):
    frame, unit, scale = scheduled(), changes.get("unit", 1), changes.get("scale", 1)
    frame["t"] = (frame["t"] * unit + changes.get("origin", 0)).round(6)
    frame["dose"] = frame["dose"] * scale + changes.get("shift", 0)
    column, kind = changes.get("types", ("id", "object"))
    frame[column] = TYPES[kind](frame[column])
    frame = frame.sample(frac=1, random_state=changes["order"]) if "order" in changes else frame
    frame = frame.set_axis(changes.get("names", frame.columns), axis=1).iloc[:, ::-1]
    path = tmp_path / "study.csv" if "file" in changes else None
    if path:
        frame.to_csv(path, index=False, sep=changes["file"][0], decimal=changes["file"][1])
    try:
        found = slope_and_rates(frame, frame.columns[::-1], unit, scale, path)
    except (mb.DataWarning, mb.DataError) as spoken:
        # Only what really could mean two things may be questioned, and then with the way out.
        assert re.search("date_format=|decimal=|to_numeric", str(spoken))
        assert (
            changes.get("origin", 0) in (0.2003, 2000, 2000.01, 200_100, 20_010_100)
            or (frame.columns[2] == "Date" and float(frame["Date"].astype(float).min()) > 3000)
            or (column == "dose" and "text" in kind)
            or (path and changes.get("shift") == 0.001)
        )
    else:
        np.testing.assert_allclose(found, untouched(), rtol=1e-4)
