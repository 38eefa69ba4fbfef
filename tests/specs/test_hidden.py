"""Misclassified, partly known and dated states, against enumeration of every path."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import generator
from scipy.linalg import expm
from studies import (
    ALL,
    CONSTANT,
    EDGES,
    GOMPERTZ,
    NAMES,
    STATES,
    TRUTH,
    gompertz,
    panel_of,
    paths,
    small,
    study,
)

import msmbayes as mb

CODES = {"alive": ["well", "ill"], "not well": ["ill", "dead"]}
MEMBERS = {
    "well": [1, 0, 0],
    "ill": [0, 1, 0],
    "dead": [0, 0, 1],
    "alive": [1, 1, 0],
    "not well": [0, 1, 1],
}
BOTH = "well->ill, ill->well"
PROGRESSIVE = {"well->ill, well->dead, ill->dead": "1"}


def expit(x):
    return 1 / (1 + np.exp(-x))


def random_case(seed):
    """Short histories that mix every kind of row, and a model with every kind of parameter."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(9):
        age, sure = 0.0, False
        for visit in range(rng.integers(2, 6)):
            state = rng.choice(["well", "ill", "alive"], p=[0.4, 0.4, 0.2])
            scheme = rng.choice(["visit", "exact", "continuous"], p=[0.6, 0.2, 0.2])
            if visit and rng.random() < 0.2:
                state = rng.choice(["dead", "not well"])
            if not visit or state in CODES or (scheme == "continuous" and not sure):
                scheme = "visit"
            known = rng.random() < 0.25
            rows.append((subject, age, state, scheme, known, rng.normal()))
            age += rng.uniform(0.3, 2)
            sure = state not in CODES and (known or scheme != "visit")
            if state in ("dead", "not well"):
                break
    rows += [
        (20 + i, t, s, "visit", False, rng.normal())
        for i, s in enumerate(["well", "ill"] * 2)
        for t in (0, 1, 2)
    ]
    frame = pd.DataFrame(rows, columns=["id", "age", "state", "scheme", "known", "x"])
    panel = panel_of(frame, exact=[], censored=CODES, scheme="scheme", known="known")
    model = mb.MarkovModel(
        panel,
        {ALL: "1", "well->ill": "x"},
        misclassification={"well->ill": "x", "ill->well": 0.15},
        entry="x",
        kernel=["auto", "eigen"][seed % 2],
    )
    return (
        frame,
        model,
        dict(
            zip(
                model.parameter_names,
                rng.normal(-0.5, 0.7, len(model.parameter_names)),
                strict=True,
            )
        ),
    )


def enumerate_paths(rows, p):
    """The joint probability of one subject's rows and each sequence of true states."""
    rows = list(rows.itertuples())

    def shown(row):
        wrong = expit(p["well seen as ill: Intercept"] + p["well seen as ill: x"] * row.x)
        errors = np.array([[1 - wrong, wrong, 0], [0.15, 0.85, 0], [0, 0, 1]])
        return (np.eye(3) if row.known or row.scheme != "visit" else errors) @ MEMBERS[row.state]

    def step(a, b):
        logs = np.array([p[f"{name}: Intercept"] for name in NAMES]) + np.array(
            [p["well->ill: x"] * a.x, 0, 0, 0]
        )
        q = generator(EDGES, np.exp(logs), 3)
        stay, jump = np.diag(np.diag(q)), q - np.diag(np.diag(q))
        if b.scheme == "continuous":
            return expm(stay * (b.age - a.age)) @ (np.eye(3) if a.state == b.state else jump)
        return expm(q * (b.age - a.age)) @ (jump if b.scheme == "exact" else np.eye(3))

    ill = expit(p["entry in ill: Intercept"] + p["entry in ill: x"] * rows[0].x)
    conditioned = rows[0].known and rows[0].state in STATES
    first = shown(rows[0]) * (1 if conditioned else np.array([1 - ill, ill, 0]))
    steps = [step(a, b) * shown(b) for a, b in itertools.pairwise(rows)]
    return {
        path: first[path[0]]
        * np.prod(
            [matrix[pair] for matrix, pair in zip(steps, itertools.pairwise(path), strict=True)]
        )
        for path in itertools.product(range(3), repeat=len(rows))
    }


@given(st.integers(0, 10**6))
def test_likelihood_and_decoding_match_enumeration(seed):
    frame, model, params = random_case(seed)
    decoded, total = model.fit(fixed=params).decode(), 0.0
    for _, rows in frame.groupby("id"):
        joint = enumerate_paths(rows, params)
        every, chances = np.array(list(joint)), np.array(list(joint.values()))
        total += np.log(chances.sum())
        marginals = np.einsum(
            "p,pvs->vs", chances / chances.sum(), every[..., None] == np.arange(3)
        )
        np.testing.assert_allclose(
            decoded.loc[rows.index, ["p_well", "p_ill", "p_dead"]], marginals, atol=1e-10
        )
        assert decoded.loc[rows.index, "most_likely"].tolist() == [
            STATES[s] for s in max(joint, key=joint.get)
        ]
    assert model.loglik(params) == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_gradient_with_every_kind_of_row(seed):
    _, model, _ = random_case(seed)
    # A third living state gives one true state two free errors, beside a fixed one.
    frame = model.panel.to_frame().assign(
        state=lambda f: f["state"].mask((f["id"] == 20) & (f["age"] < 2), "frail")
    )
    panel = panel_of(
        frame, states=[*STATES, "frail"], exact=[], censored=CODES, scheme="scheme", known="known"
    )
    errors = {"well->ill, well->frail, ill->frail": "x", "ill->well": 0.1}
    model = mb.MarkovModel(
        panel, {f"{ALL}, frail->well": "age"}, misclassification=errors, entry="x"
    )
    likelihood, size = model._study.problem.likelihood, len(model.parameter_names)
    at = np.random.default_rng(seed).normal(-0.3, 0.4, size)
    slopes = [
        (likelihood.subject_values(at + s) - likelihood.subject_values(at - s)) / 2e-6
        for s in 1e-6 * np.eye(size)
    ]
    np.testing.assert_allclose(np.vstack(list(likelihood.subject_scores(at))).T, slopes, atol=1e-6)


def test_m_is_summed_over_chains(frame):
    model = mb.MarkovModel(panel_of(frame), CONSTANT, misclassification=BOTH)
    likelihood, at = model._study.problem.likelihood, np.full(7, -2.0)
    scores = np.vstack(list(likelihood.subject_scores(at)))
    np.testing.assert_allclose(
        likelihood.evaluate(at, True).information, scores.T @ scores, rtol=1e-9
    )


def test_a_long_misclassified_chain_does_not_underflow():
    states = np.random.default_rng(0).choice(["well", "ill"], 5000)
    panel = small([(1, t, s) for t, s in enumerate(states)])
    model = mb.MarkovModel(
        panel, {BOTH: "1"}, misclassification={BOTH: 0.5}, entry={"well": 0.3, "ill": 0.7}
    )
    assert model.loglik([-1, -2]) == pytest.approx(5000 * np.log(0.5))


def misreported(n, seed):
    """Errors of 4% and 12% on every row, with about a fifth ill at entry."""
    frame, rng = study(n, TRUTH, seed), np.random.default_rng(seed)
    wrong = rng.random(len(frame)) < frame["state"].map({"well": 0.04, "ill": 0.12, "dead": 0})
    return frame.assign(
        true=frame["state"],
        state=frame["state"].mask(wrong, frame["state"].map({"well": "ill", "ill": "well"})),
    )


@pytest.fixture(scope="module")
def hidden():
    return mb.MarkovModel(
        panel_of(misreported(2500, 5)), **GOMPERTZ, misclassification=BOTH, entry="age"
    ).fit()


def test_scoring_recovers_errors_with_some_ill_at_entry(hidden):
    errors = hidden.misclassification()
    assert errors.point.dims == ("true_state", "observed_state")
    assert (
        np.abs(errors.point - [[0.96, 0.04, 0], [0.12, 0.88, 0], [0, 0, 1]]) <= 3 * errors.se
    ).all()
    assert ((hidden.params - pd.Series(TRUTH)).abs() / hidden.se).max() < 3
    ill = hidden.entry_distribution({"age": 72}).sel(state="ill")
    assert abs(float(ill) - 0.22) < 3 * ill.se
    assert list(hidden.hazard_ratios().point["parameter"]) == [
        n for n in TRUTH if "Intercept" not in n
    ]
    assert "well seen as ill: Intercept" in str(hidden.summary())


@pytest.mark.filterwarnings("ignore:The effective sample size", "ignore:R-hat is above")
def test_nuts_recovers_errors_with_a_spline_and_a_beta_prior():
    hazards = GOMPERTZ["hazards"] | {"well->ill": "pspline(age, k=5) + x"}
    model = mb.MarkovModel(
        panel_of(misreported(700, 6)),
        hazards,
        shared=GOMPERTZ["shared"],
        misclassification=BOTH,
        grid="visits",
        evaluate="midpoint",
    )
    priors = {"ill seen as well": pm.Beta.dist(240, 1760)}
    fit = model.fit(
        "nuts",
        priors=priors,
        draws=300,
        tune=200,
        chains=2,
        target_accept=0.95,
        random_seed=0,
        progressbar=False,
    )
    errors = fit.misclassification()
    assert abs(errors.point[0, 1] - 0.04) < 3 * errors.se[0, 1]
    assert errors.point[1, 0] == pytest.approx(0.12, abs=0.005)
    assert errors.se[1, 0] == pytest.approx(0.0072, rel=0.2)


def test_decoded_probabilities_are_calibrated(hidden):
    frame = hidden.model.panel.to_frame()
    ill, chance = frame["true"] == "ill", hidden.decode()["p_ill"]
    assert ((chance - ill) ** 2).mean() < 0.9 * (frame["state"] != frame["true"]).mean()
    assert (chance - ill).groupby(chance // 0.25).mean().abs().max() < 0.1
    some = frame[frame["id"] < 110]
    pd.testing.assert_frame_equal(hidden.decode(panel_of(some)), hidden.decode().loc[some.index])


def test_start_states_are_the_true_ones(hidden):
    regression = hidden.start_distribution("age")
    assert regression.params["ill: age"] == pytest.approx(
        hidden.params["entry in ill: age"], abs=1e-5
    )


def test_predictions_given_a_history(hidden):
    history = pd.DataFrame({"age": [70, 72, 74], "state": ["well", "ill", "ill"], "x": 1})
    now = hidden.decode(panel_of(history.assign(id=1))).iloc[-1]
    shares = {"well": now["p_well"], "ill": now["p_ill"]}
    by_hand = hidden.life_expectancy(74, covariates={"x": 1}, start_states=shares)
    found = hidden.life_expectancy("age", history=history)
    np.testing.assert_allclose(found.point[0], by_hand.point, rtol=1e-6)
    later = hidden.state_occupancy(74, 78, covariates={"x": 1}, start_states=shares).point.values
    np.testing.assert_allclose(
        hidden.state_occupancy(78, 78, history=history).point[0, :2],
        later[:2] / later[:2].sum(),
        rtol=1e-4,
    )
    two = pd.concat([history.assign(id="b"), history[:1].assign(id="a")])
    both = hidden.survival("age", 85, history=two)
    np.testing.assert_allclose(
        both.sel(person="b").draws,
        hidden.survival("age", 85, history=history).draws[:, 0],
        rtol=1e-4,
    )
    for bad, start, message in (
        (history, 71, "before the last row"),
        (history.assign(person=1), "age", "no column 'id'"),
        (history.assign(state=["well", "ill", "dead"]), "age", "have died"),
    ):
        with pytest.raises(mb.MsmBayesError, match=message):
            hidden.life_expectancy(start, history=bad)


def test_simulation_and_checks_with_errors(hidden):
    again = mb.MarkovModel(
        hidden.simulate(random_seed=0), **GOMPERTZ, misclassification=BOTH, entry="age"
    ).fit()
    assert ((again.params - hidden.params).abs() / again.se).max() < 3
    assert mb.checks.transitions(hidden, n_simulations=30).p_value > 0.05
    table = mb.checks.survival(hidden, [3, 6]).table
    assert ((table["model"] - table["kaplan_meier"]).abs() < table["upper"] - table["lower"]).all()


def test_modelled_and_conditioned_first_rows_do_not_compare(hidden):
    frame = hidden.model.panel.to_frame()
    plain = mb.MarkovModel(hidden.model.panel, **GOMPERTZ).fit()
    with pytest.raises(mb.ModelError, match="models first observations"):
        mb.compare({"plain": plain, "hidden": hidden})
    sure = panel_of(frame.assign(first=~frame["id"].duplicated()), known="first")
    fits = {
        f: mb.MarkovModel(sure, **GOMPERTZ, misclassification={BOTH: f}).fit() for f in ("1", "x")
    }
    table = mb.compare({"plain": plain} | fits)
    assert table["against"].dropna().to_dict() == {"x": "1"}


def test_a_censored_first_row_without_misclassification():
    panel = small([(1, 0, "alive"), (1, 2, "ill"), (2, 0, "well"), (2, 1, "well")], censored=CODES)
    q = generator(EDGES, [0.3, 0.1, 0.2, 0.4], 3)
    model = mb.MarkovModel(panel, CONSTANT, entry={"well": 0.8, "ill": 0.2})
    expected = ([0.8, 0.2, 0] @ expm(2 * q))[1] * 0.8 * expm(q)[0, 0]
    assert model.loglik(np.log([0.3, 0.1, 0.2, 0.4])) == pytest.approx(np.log(expected))


def watched(n, edges=EDGES, seed=0):
    """Fully observed histories from 70 to 85."""
    rates, columns = gompertz(TRUTH), [EDGES.index(edge) for edge in edges]
    moves = paths(
        lambda t, x: rates(t, x)[..., columns],
        np.full(n, 70),
        85,
        0,
        np.arange(n) % 2,
        np.random.default_rng(seed),
        edges,
    )
    rows = [(i, 70, "well") for i in range(n)] + [(int(i), t, STATES[int(s)]) for i, t, s in moves]
    last = {i: state for i, _, state in rows}
    rows += [(i, 85, state) for i, state in last.items() if state != "dead"]
    return pd.DataFrame(rows, columns=["id", "age", "state"]).assign(x=lambda f: f["id"] % 2)


def test_fully_observed_histories():
    frame = watched(2000).sort_values(["id", "age"])
    panel = panel_of(frame, exact="all")
    exposure = frame.groupby("id")["age"].diff().shift(-1).groupby(frame["state"]).sum()
    table, fit = panel.state_table(), mb.MarkovModel(panel, CONSTANT).fit()
    for name in NAMES:
        source, target = name.split("->")
        assert fit.params[f"{name}: Intercept"] == pytest.approx(
            np.log(table.loc[source, target] / exposure[source]), abs=1e-6
        )
    model = mb.MarkovModel(panel, **GOMPERTZ)
    for data in panel, model.simulate(TRUTH, random_seed=0):
        smooth = mb.MarkovModel(data, **GOMPERTZ).fit()
        assert ((smooth.params - pd.Series(TRUTH)).abs() / smooth.se).max() < 3


def test_a_lost_row_ends_continuous_observation():
    frame = pd.DataFrame(
        {"id": 1, "age": [0, 1, 3], "state": ["well", "ill", "dead"], "x": [0, np.nan, 0]}
    )
    frame = pd.concat(
        [frame, pd.DataFrame({"id": 2, "age": [0, 1], "state": "well", "x": 1})], ignore_index=True
    )
    with pytest.warns(mb.DataWarning, match="Left out 1 row"):
        model = mb.MarkovModel(panel_of(frame, exact="all"), {ALL: "1", "well->ill": "x"})
    q = generator(EDGES, [0.3, 0.1, 0.2, 0.4], 3)
    assert model.loglik(np.log([0.3, 1, 0.1, 0.2, 0.4])) == pytest.approx(
        np.log((expm(3 * q) @ q)[0, 2]) - 0.4
    )
    with pytest.raises(mb.DataError, match="continuously observed history"):
        panel_of(frame.assign(state=frame["state"].mask(frame.index == 1)), exact="all")


def test_dated_entry_into_a_living_state():
    frame, exact = watched(500, [(0, 1), (0, 2), (1, 2)]), ["ill", "dead"]
    with pytest.warns(mb.DataWarning, match="every_entry_dated=True"):
        unsaid = mb.MarkovModel(panel_of(frame, exact=exact), PROGRESSIVE).fit()
    some, every = (
        mb.MarkovModel(panel_of(frame, exact=exact, every_entry_dated=flag), PROGRESSIVE).fit()
        for flag in (False, True)
    )
    assert some.loglik == unsaid.loglik
    # With no other move to miss, dating every entry is observing the whole history.
    whole = mb.MarkovModel(panel_of(frame, exact="all"), PROGRESSIVE).fit()
    np.testing.assert_allclose(every.params, whole.params, atol=1e-6)
    assert some.params.iloc[0] > whole.params.iloc[0] + 2 * whole.se.iloc[0]


@pytest.mark.parametrize(
    ("panel_keywords", "keywords", "message"),
    [
        ({}, {"misclassification": "well->dead"}, "leave it out of the panel"),
        ({}, {"misclassification": {"well->ill": 1.5}}, "between 0 and 1"),
        ({}, {"misclassification": {"well->ill": 0.1, BOTH: "1"}}, "twice"),
        ({}, {"entry": "age"}, "nothing to describe"),
        ({}, {"misclassification": BOTH, "entry": {"well": 0.5}}, "sum to 1"),
        (
            {},
            {"misclassification": "ill->well", "entry": {"well": 1}},
            "no probability to the first rows",
        ),
        ({"known": "yes"}, {"misclassification": BOTH}, "No row can be misclassified"),
        ({"known": "region"}, {}, "must hold true or false"),
        ({"scheme": "region"}, {}, "must hold 'visit', 'exact', 'continuous'"),
    ],
)
def test_bad_input(frame, panel_keywords, keywords, message):
    with pytest.raises(mb.MsmBayesError, match=message):
        mb.MarkovModel(panel_of(frame.assign(yes=True), **panel_keywords), CONSTANT, **keywords)


def test_entry_in_an_absorbing_state_is_conditioned_away(panel):
    with pytest.warns(mb.DataWarning, match="probability of 0.1.*rescaled"):
        given = mb.MarkovModel(
            panel, CONSTANT, misclassification=BOTH, entry={"well": 0.72, "ill": 0.18, "dead": 0.1}
        )
    alive = mb.MarkovModel(panel, CONSTANT, misclassification=BOTH, entry={"well": 0.8, "ill": 0.2})
    assert given.loglik([-2.0] * 6) == pytest.approx(alive.loglik([-2.0] * 6), abs=1e-9)
    with pytest.raises(mb.ModelError, match="living states"):
        mb.MarkovModel(panel, CONSTANT, misclassification=BOTH, entry={"dead": 1})


def test_a_full_history_cannot_leave_a_move_in_doubt():
    recovers = small([(1, 0, "well"), (1, 1, "ill"), (1, 2, "well")], exact="all")
    with pytest.raises(mb.ModelError, match="density.*unit of time.*scheme="):
        mb.MarkovModel(recovers, PROGRESSIVE, misclassification=BOTH)
    rows = [(1, 0, "well"), (1, 1, "alive"), (1, 3, "ill")]
    with pytest.raises(mb.DataError, match="density.*unit of time.*scheme="):
        mb.MarkovModel(small(rows, exact="all", censored=CODES), PROGRESSIVE)

    # The remedy, and a dated move into one of a code's states, which is msm's reading of it.
    frame = pd.DataFrame(
        [*rows, (2, 0, "well"), (2, 2, "not well")], columns=["id", "age", "state"]
    )
    frame["how"] = ["", "", "exact", "", "continuous"]
    model = mb.MarkovModel(panel_of(frame, exact="all", censored=CODES, scheme="how"), PROGRESSIVE)
    expected = np.exp(-0.3 * 3) * 0.2 * np.exp(-0.3 * 2) * (0.2 + 0.1)
    assert model.loglik(np.log([0.2, 0.1, 0.4])) == pytest.approx(np.log(expected))


def test_an_error_explains_only_the_moves_that_it_can():
    panel = small([(1, 0, "well"), (1, 1, "ill"), (1, 2, "well"), (1, 3, "well")])
    mb.MarkovModel(panel, PROGRESSIVE, misclassification="well->ill")
    frame = panel.to_frame().assign(sure=[1, 1, 0, 0])
    with pytest.raises(mb.DataError, match="does not allow"):
        mb.MarkovModel(panel_of(frame, known="sure"), PROGRESSIVE, misclassification="well->ill")
