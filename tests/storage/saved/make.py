"""Write a small saved fit of each kind, and what it reports, for the current format version.

Usage: python tests/storage/saved/make.py. Run it when the version is raised, or a kind is added. It
never replaces a file: every later release must open those here, which hold simulated data.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[2]))
from latent.unequal import FRAIL, HAZARDS, centres, classes, frailty, simulate
from outcomes import fitting, markers
from studies import ALL, TRUTH, panel_of, study

import msmbayes as mb
from msmbayes.storage.container import VERSION

NUTS = {
    "method": "nuts",
    "draws": 60,
    "tune": 150,
    "chains": 2,
    "cores": 1,
    "random_seed": 0,
    "progressbar": False,
}
PEOPLE = {
    "markov": {"x": 1, "score": 0.3, "region": "south"},
    "formulas": {"x": 0.5, "CD4+": 1.0, "CD4-": 0.0},
    "hidden": {},
    "frailty": {"x": 1},
    "classes": {"x": 1},
    "pooled": {"x": 1},
    "outcomes": {},
    "semi": {},
    "durations": {"x": 1},
    "shapes": {"x": 1, "score": 0.3},
    "ordinal": {"duration": 9.0, "hba1c": 12.0},
}


def models():
    frame = study(120, TRUTH, seed=5)
    markov = mb.MarkovModel(
        panel_of(frame),
        {
            ALL: "1",
            "well->ill": "pspline(age, k=5) + region + center(score)",
            "ill->well": "piecewise(age, cuts=[78]) + C(x)",
        },
        shared={"well->dead, ill->dead": "weibull(age, origin=40)"},
    )
    hidden = mb.MarkovModel(
        panel_of(frame.assign(w=1 + frame["id"] % 3), weights="w"),
        {"well->ill": "age", "well->dead, ill->dead": "1"},
        grid=5.0,
        misclassification={"ill->well": "x", "well->ill": 0.02},
    )
    semi = mb.SemiMarkovModel(
        mb.datasets.stroke_like(150),
        {"1->2, 1->3": "age", "2->3": "duration"},
        healthy_at=40,
    )
    ordinal = mb.OrdinalModel(
        mb.datasets.retinopathy_like(150),
        "1->2, 2->1, 2->3, 3->2, 3->4",
        step=1 / 6,
        slopes="duration",
        common_slopes="hba1c",
    )
    return {"markov": markov, "hidden": hidden, "semi": semi, "ordinal": ordinal}


def formulas():
    """Return a fit with clusters, and with terms whose meaning depends on the format version."""
    frame = study(120, TRUTH, seed=5)
    frame = frame.assign(**{"CD4+": frame["score"], "CD4-": np.cos(frame["id"])})
    panel = panel_of(frame.assign(site=frame["id"] % 15), cluster="site")
    hazards = {ALL: "1", "well->ill": "exp10(x) + scale(`CD4+`) + scale(`CD4-`)"}
    return mb.MarkovModel(panel, hazards).fit()


def durations():
    """Return a fit with recovery, in which a column gives the time spent in the first state."""
    frame = study(120, TRUTH, seed=5)
    hazards = {ALL: "1", "well->ill": "x", "ill->dead": "weibull(duration)"}
    panel = panel_of(frame.assign(spent=frame["id"] % 3))
    return mb.SemiMarkovModel(panel, hazards, duration_at_entry="spent").fit()


def shapes():
    """Return a fit with uneven, monotone and two-way splines, a distribution and a life table."""
    ages = np.arange(50, 101, 10)
    table = mb.LifeTable(pd.DataFrame({"age": ages, "mx": np.exp(ages / 12 - 12)}), "mx")
    hazards = {
        "well->ill": "pspline(age, score, k=4) + offset(x)",
        "ill->well": "pspline(np.log(age), k=5, knots='quantile')",
        "well->dead": "pspline(age, k=5, monotone='increasing')",
        "ill->dead": "lognormal(age, origin=55)",
    }
    panel = panel_of(study(300, TRUTH, seed=5))
    return mb.MarkovModel(panel, hazards, background={"ill->dead": table}).fit(smoothing="reml")


def latent_fits():
    panel = panel_of(simulate(100, lambda *a: frailty(*a) + centres(*a), 3))
    model = mb.MarkovModel(panel, HAZARDS | {"well->ill": "x + re(centre)"}, **FRAIL)
    yield "frailty-scoring", model.fit()
    yield "frailty-nuts", model.fit(**NUTS)
    latent = {"k": mb.Classes(["slow", "fast"], "x", never={"slow": "well->dead"})}
    shared = {"well->ill, ill->dead": "k"}
    panel = panel_of(simulate(200, classes, 6, entry=(60, 62)))
    model = mb.MarkovModel(panel, HAZARDS, shared=shared, latent=latent, latent_at=60)
    yield "classes-scoring", model.fit()


def pooled():
    """Return the pool of three fits, in each of which a third of the subjects have x at random."""
    frame, rng, each = study(120, TRUTH, seed=5), np.random.default_rng(0), []
    for _ in range(3):
        drawn = rng.integers(2, size=frame["id"].max() + 1)[frame["id"]]
        panel = panel_of(frame.assign(x=frame["x"].mask(frame["id"] % 3 == 0, drawn)))
        each.append(mb.MarkovModel(panel, {ALL: "1", "well->ill": "age + x"}).fit())
    return mb.pool(each)


def with_outcomes():
    """Return a fit with blank states, bounds, a limit of detection, trials and levels."""
    frame, rng = markers.simulate(120, 4), np.random.default_rng(0)
    chance, alive = 0.3 + 0.4 * (frame["true"] == 1), frame["true"] < 2
    grade = pd.Series(np.array(["a", "b", "c"])[rng.binomial(2, chance)]).where(alive)
    score = pd.Series(rng.binomial(5, chance)).where(alive)
    outcomes = {
        "y": mb.Outcome("normal", shared="x", detection=(8.5, None), truncated=(0, None)),
        "grade": mb.Outcome("categorical"),
        "score": mb.Outcome("binomial", trials="n", order="increasing"),
    }
    frame = frame.assign(grade=grade, score=score, n=5, t=frame["t"] + 70)
    return fitting.model_of(frame, outcomes=outcomes, entry="1").fit()


def fits():
    """Yield the name of each kind of fit, and one such fit."""
    yield "pooled-rowless", pooled()
    yield "outcomes-scoring", with_outcomes()
    yield from latent_fits()
    yield "formulas-rowless", formulas()
    yield "durations-scoring", durations()
    yield "shapes-rowless", shapes()
    for name, model in models().items():
        fit = model.fit(smoothing="reml")
        fit.start_distribution("1")
        yield f"{name}-scoring", fit
        if name != "hidden":
            yield f"{name}-nuts", model.fit(**NUTS)
        if name == "markov":
            yield "markov-laplace", model.fit("laplace", draws=200, random_seed=0)
        if name == "hidden":
            tied = [[f"{move}: Intercept" for move in ("well->ill", "ill->dead")]]
            yield "hidden-equal", model.fit(equal=tied)
        if name == "ordinal":
            yield "ordinal-bootstrap", fit.bootstrap(25, studentised=True)
            moves, step = model.transitions, 1 / 6
            reduced = mb.OrdinalModel(
                model.panel, moves, step=step, common_slopes="hba1c", intercepts="reduced"
            )
            yield "ordinal-reduced", reduced.fit(fixed={"3: alpha": 0.3})


def report(name, fit):
    """Return numbers that a fit reports, none of which depends on a stream of random numbers."""
    kind = name.split("-")[0]
    person = {k: v for k, v in PEOPLE[kind].items() if (name, k) != ("ordinal-reduced", "duration")}
    start = 0 if kind == "ordinal" else 70
    same = {"covariates": person, "intervals": "delta"} | (
        {"duration": 1} if kind in ("semi", "durations") else {}
    )
    found = {
        "parameters": next(iter(fit.summary().tables.values())).iloc[:, :4],
        "covariance": fit.cov,
        "probabilities": fit.transition_probabilities(start, start + 3, **same).to_frame(),
        "time": fit.time_in_state(start, start + 3, **same).to_frame(),
    }
    if kind == "pooled":  # whose predictions' errors and shares come from draws
        found |= {key: found[key]["estimate"] for key in ("probabilities", "time")}
        found["ratios"], found["df"] = fit.ratios().to_frame().drop(columns="se"), fit.df
    if kind == "hidden":
        found["errors"] = fit.misclassification({"x": 1}).point.to_pandas()
    if kind == "frailty":
        given = {"covariates": person | {"centre": 3}, "n_draws": 0}
        found["centre"] = fit.survival(start, start + 3, **given).point.to_pandas()
        found["effects"] = fit.group_effects(n_draws=0).point.to_pandas()
        found["sd"] = fit.summary().tables["Standard deviations of the group effects"].iloc[:, :4]
    if kind == "outcomes":
        for column, given in ("y", {"x": 1}), ("grade", {}), ("score", {}):
            found[column] = fit.outcome_by_state(column, given, intervals="delta").to_frame()
    if kind == "classes":
        found["shares"] = fit.class_shares(person, intervals="delta").to_frame()
    return {
        key: np.asarray(pd.DataFrame(table), dtype=float).tolist() for key, table in found.items()
    }


if __name__ == "__main__":
    folder = Path(__file__).parent / f"version-{VERSION}"
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", mb.MsmBayesWarning)
    for name, fit in fits():
        if (folder / f"{name}.nc").exists():
            continue
        fit.save(folder / f"{name}.nc", data=name.endswith("scoring"))
        (folder / f"{name}.json").write_text(json.dumps(report(name, fit)) + "\n")
