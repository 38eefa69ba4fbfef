"""Outcomes beside everything else that a model can have."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from outcomes.fitting import NORMAL, model_of, panel_of, require_gradient
from outcomes.markers import (
    COLUMNS,
    ENTRY,
    HAZARDS,
    LIVING,
    MOVES,
    STATES,
    TRUTH,
    chances,
    evidence,
    generator,
    joint,
    joints,
    loglik,
    margin,
    named,
    simulate,
)
from scipy.linalg import expm, logm
from scipy.special import expit, logsumexp

import msmbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.PredictionWarning")

FEW = simulate(12, 3, visits=4)
SEEN = FEW.assign(state=named(FEW))
FIRST = FEW.assign(state=named(FEW).where(FEW["t"] == 0, FEW["state"]))
NODES, MASS = np.polynomial.hermite_e.hermegauss(15)
MASS = MASS / MASS.sum()
# The quadrature stops once more nodes change the log-likelihood by less than this.
PROMISED = 0.004


def test_known_misclassified_and_blank_rows():
    kind = (FEW.index % 3).to_numpy()
    frame = SEEN.assign(sure=kind == 1, state=SEEN["state"].where(kind > 0, FEW["state"]))
    frame["sure"] &= frame["t"] > 0
    reports = np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])
    seen, prone = evidence(frame), (frame["state"].notna() & ~frame["sure"]).to_numpy()
    seen[prone] = (evidence(FEW) * reports.T[frame["true"]])[prone]
    errors = {"well->ill": 0.1, "ill->well": 0.2}
    model = model_of(panel_of(frame, known="sure"), misclassification=errors)
    assert model.loglik(TRUTH) == pytest.approx(loglik(frame, seen), abs=1e-8)
    free = {"misclassification": {"well->ill": "x", "ill->well": "1"}, "entry": "x"}
    require_gradient(model_of(panel_of(frame, known="sure"), **free))


def test_states_that_are_all_known():
    model = model_of(SEEN, entry=None)
    assert model.loglik(TRUTH) == pytest.approx(loglik(SEEN, start=(1, 1, 0)), abs=1e-8)
    require_gradient(model)


def test_a_frailty():
    model = model_of(FEW, shared={"well->ill": "u"}, latent={"u": mb.Frailty()})
    params = TRUTH | dict.fromkeys(set(model.parameter_names) - set(TRUTH), 0.7)
    each = [chances(FEW, q=generator(np.exp(0.7 * u))) for u in NODES]
    assert model.loglik(params) == pytest.approx(np.log(MASS @ each).sum(), abs=PROMISED)
    require_gradient(model, params, 1e-4)


@pytest.mark.parametrize("since", [None, -2.0])
def test_classes(since):
    latent = {"k": mb.Classes(["slow", "fast"])}
    model = model_of(FIRST, shared={"well->ill": "k"}, latent=latent, entry=None, latent_at=since)
    params = TRUTH | dict.fromkeys(set(model.parameter_names) - set(TRUTH), 0.7)
    qs, first = [generator(), generator(np.exp(0.7))], FEW["true"][FEW["t"] == 0]
    shares = expit([[-0.7], [0.7]]) * [expm(2 * q)[0, first] if since else [1] for q in qs]
    each = shares / shares.sum(axis=0) * [chances(FIRST, q=q, start=(1, 1, 0)) for q in qs]
    assert model.loglik(params) == pytest.approx(np.log(each.sum(axis=0)).sum(), abs=1e-7)
    require_gradient(model, params)


def test_group_effects():
    frame = FEW.assign(site=FEW["id"] // 2)
    model = model_of(frame, shared={"well->ill": "re(site)"})
    params = TRUTH | dict.fromkeys(set(model.parameter_names) - set(TRUTH), 0.3)
    each = np.log([chances(FEW, q=generator(np.exp(0.3 * u))) for u in NODES])
    wanted = logsumexp(each.reshape(15, 6, 2).sum(axis=2), 0, MASS[:, None]).sum()
    assert model.loglik(params) == pytest.approx(wanted, abs=0.01)  # Laplace's approximation
    require_gradient(model, params, 1e-3)


@pytest.mark.parametrize("formula", ["u", "re(site)", "duration"])
def test_an_outcome_cannot_use_what_no_row_holds(formula):
    more = {"shared": {"well->ill": "u"}, "latent": {"u": mb.Frailty()}}
    with pytest.raises(
        mb.ModelError, match=r"is not a column|belongs in the formulas of the transitions"
    ):
        model_of(FEW.assign(site=FEW["id"] // 2), mb.Outcome("normal", shared=formula), **more)


TIMED = {"kind": mb.SemiMarkovModel, "duration_at_entry": 0}


@pytest.mark.filterwarnings("ignore::msmbayes.DataWarning")
def test_duration_is_a_sum_over_paths_of_the_model_without_outcomes():
    frame = FIRST[FIRST["id"] < 3].reset_index(drop=True)
    hazards = {"well->ill, well->dead, ill->well": "1", "ill->dead": "duration"}
    slope = {"ill->dead: duration": 0.4}
    seen = evidence(frame)
    # Each path becomes a subject whose states are known.
    paths = [
        (subject, frame.iloc[at].assign(state=[STATES[s] for s in path]), seen[at, path].prod())
        for subject, at in frame.groupby("id").indices.items()
        for path in product(*map(np.flatnonzero, seen[at]))
    ]
    known = pd.concat([rows.assign(id=i) for i, (_, rows, _) in enumerate(paths)])
    plain = mb.SemiMarkovModel(mb.Panel(known, **COLUMNS), hazards, duration_at_entry=0)
    fit = plain.fit(fixed=MOVES | slope)
    each = np.exp(fit._fitted.likelihood.subject_values(fit._fitted.result.coefficients))
    wanted = np.log(np.bincount([p[0] for p in paths], each * [p[2] for p in paths])).sum()
    model = model_of(frame, hazards=hazards, entry=None, **TIMED)
    assert model.loglik(TRUTH | slope) == pytest.approx(wanted, abs=PROMISED)
    require_gradient(model_of(FEW, hazards=hazards, entry="1", **TIMED), TRUTH | slope, 1e-4)


@pytest.mark.filterwarnings("ignore::msmbayes.DataWarning")
def test_a_duration_of_no_effect_decodes_and_predicts_as_a_markov_model():
    hazards = {"well->ill, well->dead, ill->well": "1", "ill->dead": "duration"}
    semi = model_of(FEW, hazards=hazards, **TIMED).fit(fixed=TRUTH | {"ill->dead: duration": 0})
    markov = model_of(FEW).fit(fixed=TRUTH)
    np.testing.assert_allclose(semi.decode()["p_ill"], markov.decode()["p_ill"], atol=1e-3)
    assert semi.decode()["most_likely"].equals(markov.decode()["most_likely"])
    history = {"history": FEW[FEW["true"] < 2].query("id < 4"), "n_draws": 0}
    for name in "state_occupancy", "mean_outcome":
        found, wanted = (getattr(fit, name)(4, 6, **history).point for fit in (semi, markov))
        np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_the_ordinal_model():
    frame = FEW.assign(t=np.ceil(FEW["t"]))
    panel = panel_of(frame, exact=[])
    model = mb.OrdinalModel(
        panel, "well->ill, ill->well, ill->dead", step=0.5, entry=ENTRY, outcomes=NORMAL
    )
    names = [name for name in model.parameter_names if name not in TRUTH]
    params = {k: v for k, v in TRUTH.items() if k not in MOVES}
    params |= dict(zip(names, [1.0, -1.5, 2.0], strict=True))
    step = np.diff([[0, expit(1), 1, 1], [0, expit(-1.5), expit(2), 1], [0, 0, 0, 1]])
    wanted = loglik(frame, q=2 * logm(step).real, dated=False)
    assert model.loglik(params) == pytest.approx(wanted, abs=1e-8)
    require_gradient(model, params)


def test_weights():
    model = model_of(panel_of(FEW.assign(w=1 + FEW["id"] % 3), weights="w"))
    weights = 1 + np.arange(12) % 3
    assert model.loglik(TRUTH) == pytest.approx(weights @ np.log(chances(FEW)) / weights.mean())
    require_gradient(model)


def test_decoding():
    decoded, paths = model_of(FEW).fit(fixed=TRUTH).decode(), joints(FEW)
    wanted = [margin(own, row) for own in paths for row in range(own.ndim)]
    np.testing.assert_allclose(decoded[[f"p_{s}" for s in STATES]], wanted, atol=1e-9)
    best = np.concatenate([np.unravel_index(own.argmax(), own.shape) for own in paths])
    assert decoded["most_likely"].tolist() == [STATES[s] for s in best]


def after(rows, seen, start):
    """Return the states at ``start`` of someone who is alive then."""
    times, seen = [*rows["t"], start], np.vstack([seen, [1, 1, 0]])
    return margin(joint(times, seen, generator(), (0.7, 0.3, 0), False), -1)


@pytest.mark.parametrize("frail", [False, True])
@pytest.mark.parametrize("columns", [["id", "t", "x", "y"], ["t", "state", "x", "y"]])
def test_history(columns, frail):
    more = {"shared": {"well->ill": "u"}, "latent": {"u": mb.Frailty()}} if frail else {}
    model = model_of(FEW, **more)
    fit = model.fit(fixed=dict.fromkeys(model.parameter_names, 1e-6) | TRUTH)
    rows = pd.DataFrame({"id": 1, "t": [0, 1.5], "state": None, "x": [0, 1], "y": [10.5, 11.0]})
    found = fit.state_occupancy(2, 3, history=rows[columns], n_draws=0).point
    wanted = after(rows, evidence(rows), 2) @ expm(generator())
    np.testing.assert_allclose(found.squeeze(), wanted, atol=1e-6)


def test_a_blank_in_a_history_means_what_it_did_in_the_panel():
    fit = model_of(panel_of(SEEN, censored={None: STATES}), entry=None).fit(fixed=TRUTH)
    rows = pd.DataFrame({"id": 1, "t": [0, 1], "state": ["well", None], "x": 0, "y": [10, 12]})
    found = fit.state_occupancy(2, 3, history=rows, n_draws=0).point
    np.testing.assert_allclose(found.squeeze(), after(rows, evidence(rows), 2) @ expm(generator()))
    frame = SEEN.assign(state=SEEN["state"].mask((FEW["true"] == 1) & (FEW["t"] > 0), None))
    fit = model_of(panel_of(frame, censored={None: ["ill", "dead"]}), entry=None).fit(fixed=TRUTH)
    found = fit.state_occupancy("t", 2, history=rows, n_draws=0).point
    np.testing.assert_allclose(found.squeeze(), expm(generator())[1], atol=1e-6)


def test_blank_states_need_no_code_if_only_deaths_are_seen():
    found = model_of(mb.Panel(FEW, **COLUMNS)).loglik(TRUTH)
    assert found == pytest.approx(loglik(FEW), abs=1e-8)
    coded = panel_of(FEW.fillna({"state": "?"}), censored={"?": LIVING})
    assert model_of(coded).loglik(TRUTH) == pytest.approx(found)


def test_a_blank_is_not_a_kind_of_death_that_nobody_had():
    panel = mb.Panel(FEW, **COLUMNS | {"states": [*STATES, "other"], "exact": ["dead", "other"]})
    assert "one of 'well', 'ill'." in repr(panel.summary())


def test_a_living_state_that_is_seen_is_not_ruled_out_of_the_blanks():
    frame = FEW[FEW["true"] < 2].assign(state=lambda f: np.where(f["t"] == 0, "well", None))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.DataWarning)
        with pytest.raises(mb.DataError, match="censored="):
            panel = mb.Panel(frame, **COLUMNS | {"states": [*LIVING, "worse"], "exact": []})
            model_of(panel, hazards={"well->ill, ill->worse, worse->ill": "1"}, entry=None)


class TestAMisreportedAbsorbingState:
    ERRORS = {"ill->dead": 0.1, "dead->ill": 0.2}  # noqa: RUF012
    REPORTS = np.array([[1, 0, 0], [0, 0.9, 0.1], [0, 0.2, 0.8]])

    @pytest.fixture
    def frame(self):
        paths = [[0, 1, 2, 1], [0, 0, 2, 2], [0, 1, 1, 2], [0, 2, 0, 0], [0, 1, 1, 1]]
        rows = [(i, t, s) for i, path in enumerate(paths) for t, s in enumerate(path)]
        frame = pd.DataFrame(rows, columns=["id", "t", "true"])
        return frame.assign(state=named(frame), sure=frame["t"] == 0)

    def model(self, frame):
        panel = mb.Panel(frame, **COLUMNS | {"exact": []}, known="sure")
        return mb.MarkovModel(panel, HAZARDS, misclassification=self.ERRORS)

    def test_likelihood(self, frame):
        wanted = loglik(frame, self.REPORTS.T[frame["true"]], start=(1, 0, 0), dated=False)
        assert self.model(frame).loglik(MOVES) == pytest.approx(wanted, abs=1e-8)

    @pytest.mark.parametrize("columns", [["id", "t", "state"], ["id", "t", "state", "sure"]])
    def test_a_history_is_of_someone_who_is_truly_alive(self, frame, columns):
        fit, rows = self.model(frame).fit(fixed=MOVES), frame[frame["id"] == 0]
        found = fit.state_occupancy(4, 5, history=rows[columns], n_draws=0).point
        wanted = after(rows, self.REPORTS.T[rows["true"]], 4) @ expm(generator())
        np.testing.assert_allclose(found.squeeze(), wanted, atol=1e-8)

    def test_simulation(self, frame):
        many = pd.concat([frame.assign(id=frame["id"] + 5 * i) for i in range(600)])
        found = self.model(many).simulate(MOVES, random_seed=0).to_frame()
        shares = found.loc[found["t"] == 3, "state"].value_counts()[STATES] / 3000
        np.testing.assert_allclose(shares, expm(3 * generator())[0] @ self.REPORTS, atol=0.025)

    def test_one_that_is_dated_is_refused(self):
        with pytest.raises(mb.ModelError, match="leave it out of the panel's exact="):
            model_of(SEEN, misclassification=self.ERRORS)
