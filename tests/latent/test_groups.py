"""Group effects, against a dense Poisson GLMM: dated deaths at constant rates are one."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import msmbayes as mb


def survival_data(seed, n=600, sd=0.6):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": np.arange(n), "x": rng.uniform(0, 2, n)})
    for name, count in ("centre", 15), ("rater", 8), ("ward", 3):
        people[name] = rng.integers(0, count, n)
    effects = rng.normal(size=(4, 45))
    logs = effects[0, people["centre"]] + 0.7 * effects[1, people["rater"]]
    logs += 0.8 * effects[2, 3 * people["centre"] + people["ward"]]
    logs += 0.8 * effects[3, people["centre"]] * people["x"]
    lives = rng.exponential(np.exp(1.5 - 0.4 * people["x"] - sd * logs))
    return people.assign(t=np.minimum(lives, 5), died=lives < 5)


def model_of(people, formula, **design):
    rows = pd.concat([people.assign(t=0.0, state=1), people.assign(state=1 + people["died"])])
    rows = rows.sort_values(["id", "t"], ignore_index=True)
    panel = mb.Panel(rows, subject="id", time="t", state="state", exact=[2], **design)
    return mb.MarkovModel(panel, {"1->2": formula})


def indicators(people, term):
    columns, _, by = term[3:-1].partition(", by=")
    codes = people.groupby(columns.split(", ")).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes] * (people[[by]].to_numpy() if by else 1)


class Dense:
    """The joint mode of the coefficients and the effects, and Laplace's approximations."""

    def __init__(self, people, terms, sds, weights=1.0):
        blocks = [indicators(people, term) for term in terms]
        self.design = design = np.column_stack([np.ones(len(people)), people["x"], *blocks])
        precisions = np.repeat(np.power(sds, -2.0), [block.shape[1] for block in blocks])
        penalty, self.mode = np.diag([0, 0, *precisions]), np.zeros(design.shape[1])
        died, exposure = weights * people["died"].to_numpy(), weights * people["t"].to_numpy()
        for _ in range(30):
            means = exposure * np.exp(design @ self.mode)
            information = design.T * means @ design + penalty
            step = np.linalg.solve(information, design.T @ (died - means) - penalty @ self.mode)
            if np.abs(step).max() < 1e-11:
                break
            self.mode += np.clip(step, -1, 1)
        joint = died @ design @ self.mode - means.sum() - self.mode @ penalty @ self.mode / 2
        joint += np.log(precisions).sum() / 2
        self.loglik = joint - np.linalg.slogdet(information[2:, 2:])[1] / 2
        self.restricted = joint - np.linalg.slogdet(information)[1] / 2
        self.covariance, self.residuals = np.linalg.inv(information), died - means


STRUCTURES = {
    "one": ["re(centre)"],
    "crossed": ["re(centre)", "re(rater)"],
    "nested": ["re(centre)", "re(centre, ward)"],
    "slopes": ["re(centre)", "re(centre, by=x)", "re(rater)"],
}


@pytest.fixture(scope="module")
def people():
    return survival_data(1)


@pytest.fixture(scope="module")
def centre_fit(people):
    return model_of(people, "x + re(centre)").fit()


@pytest.mark.parametrize("terms", STRUCTURES.values(), ids=STRUCTURES)
def test_reml_and_its_effects(people, terms):
    model = model_of(people, " + ".join(["x", *terms]))
    fit, names = model.fit(), [f"1->2: {term}" for term in terms]
    best = minimize(lambda s: -Dense(people, terms, np.exp(s)).restricted, [-0.7] * len(terms))
    assert (np.abs(fit.params[names] - np.exp(best.x)) < 0.03 * fit.se[names]).all()
    np.testing.assert_allclose(fit.smoothing[names], fit.params[names] ** -2)

    dense = Dense(people, terms, fit.params[names].to_numpy())
    errors, plain = np.sqrt(dense.covariance.diagonal()), ["1->2: Intercept", "1->2: x"]
    np.testing.assert_allclose(fit.params[plain], dense.mode[:2], atol=1e-4)
    np.testing.assert_allclose(fit.se[plain], errors[:2], rtol=1e-3)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-3)
    effects = pd.concat([fit.group_effects(name, n_draws=4000).to_frame() for name in names])
    np.testing.assert_allclose(effects["estimate"], dense.mode[2:], atol=1e-4)
    np.testing.assert_allclose(effects["se"], errors[2:], rtol=4 / np.sqrt(2 * 4000))


def test_sds_that_are_held(people):
    model, terms = model_of(people, "x + re(centre) + re(rater)"), STRUCTURES["crossed"]
    fit = model.fit(fixed={"1->2: re(centre)": 0.3}, smoothing={"1->2: re(rater)": 4})
    dense = Dense(people, terms, [0.3, 0.5])
    np.testing.assert_allclose(fit.params, [*dense.mode[:2], 0.3, 0.5], atol=1e-4)
    assert model.loglik(fit.params) == pytest.approx(dense.loglik, abs=1e-4)
    assert model.fit(fixed=fit.params).loglik == pytest.approx(dense.loglik, abs=1e-4)


def test_weights_and_clusters():
    # So many clusters get no correction for being few.
    people = survival_data(1, 1530).assign(centre=lambda frame: frame["id"] % 510)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(people))
    model = model_of(people.assign(w=weights), "x + re(centre)", weights="w", cluster="centre")
    with pytest.warns(mb.FitWarning, match="weights are unequal"):
        fit = model.fit(fixed={"1->2: re(centre)": 0.5})
    dense = Dense(people, ["re(centre)"], [0.5], weights / weights.mean())
    scores = dense.design[:, 2:].T @ (dense.design[:, :2] * dense.residuals[:, None])
    bread = dense.covariance[:2, :2]
    sandwich = bread @ scores.T @ scores @ bread * 510 / 509
    np.testing.assert_allclose(fit.params[:2], dense.mode[:2], atol=1e-4)
    np.testing.assert_allclose(fit.se[:2], np.sqrt(sandwich.diagonal()), rtol=2e-3)


def test_a_known_group_has_its_effect_and_that_uncertainty(people, centre_fit):
    dense = Dense(people, ["re(centre)"], [centre_fit.params["1->2: re(centre)"]])
    rows = np.column_stack([np.ones((3, 2)), np.eye(15)[[9, 2, 9]]])
    given = pd.DataFrame({"x": 1, "centre": [9, 2, 9]})
    found = np.log(centre_fit.hazard(1, covariates=given, n_draws=4000)).to_frame()
    np.testing.assert_allclose(found["estimate"], rows @ dense.mode, atol=1e-4)
    errors = np.sqrt((rows @ dense.covariance @ rows.T).diagonal())
    np.testing.assert_allclose(found["se"], errors, rtol=4 / np.sqrt(2 * 4000))


def test_a_new_group_is_drawn_from_the_population(people, centre_fit):
    sd = centre_fit.params["1->2: re(centre)"]
    dense, u = Dense(people, ["re(centre)"], [sd]), np.linspace(-7, 7, 57)
    # The posterior's mean lies off its mode by half the third derivatives times the covariance.
    spread = np.einsum("ij,jk,ik->i", dense.design, dense.covariance, dense.design)
    means = people["died"].to_numpy() - dense.residuals
    mean = dense.mode - dense.covariance @ dense.design.T @ (means * spread) / 2
    wanted = np.average(np.exp(-3 * np.exp(mean[:2].sum() + sd * u)), weights=np.exp(-(u**2) / 2))
    found = centre_fit.survival(0, 3, covariates={"x": 1}, n_draws=0)
    assert found.point.item() == pytest.approx(wanted, abs=1e-3)


def test_the_bootstrap_draws_whole_groups(people, centre_fit):
    refits = centre_fit.bootstrap(30, progressbar=False)
    # Subjects drawn within their groups would give the intercept well under half of this.
    assert 0.7 < refits.se["1->2: Intercept"] / centre_fit.se["1->2: Intercept"] < 1.4
    regions = people.assign(region=people["centre"] % 2)
    assert model_of(regions, "re(centre)", strata="region").fit().bootstrap(2).n_failed == 0
    for formula, design in ("re(centre) + re(rater)", {}), ("re(centre)", {"strata": "ward"}):
        with pytest.raises(mb.ModelError, match="cut across"):
            model_of(people, formula, **design).fit().bootstrap(2)


def test_an_sd_of_zero_gives_the_plain_fit():
    people = survival_data(2, sd=0.0).query("id < 40")
    people = pd.concat([people.assign(centre=c, id=people["id"] + 40 * c) for c in range(6)])
    plain = model_of(people, "x").fit()
    with pytest.warns(mb.FitWarning, match="estimated at zero"):
        fit = model_of(people, "x + re(centre)").fit()
    np.testing.assert_allclose(fit.params[:2], plain.params, atol=1e-4)
    limits = fit.summary().tables["Standard deviations of the group effects"].iloc[0]
    assert limits["lower"] == 0 < 0.01 < limits["upper"]
    assert mb.compare({"plain": plain, "re": fit}).loc["re", "p_value"] == pytest.approx(1)


def test_five_thousand_groups():
    rng, n = np.random.default_rng(3), 30_000
    people = pd.DataFrame({"id": np.arange(n), "centre": np.arange(n) % 5000})
    effects = 0.5 * rng.normal(size=5000)
    lives = rng.exponential(np.exp(-effects[people["centre"]]))
    people = people.assign(t=np.minimum(lives, 3), died=lives < 3)
    fit = model_of(people.assign(centre="c" + people["centre"].astype(str)), "re(centre)").fit()
    assert abs(fit.params["1->2: re(centre)"] - 0.5) < 3 * fit.se["1->2: re(centre)"] < 0.03
    found = fit.group_effects(n_draws=0).point.to_pandas()[[f"c{i}" for i in range(5000)]]
    assert np.corrcoef(found, effects)[0, 1] > 0.7


def test_the_caterpillar_plot_ranks_the_groups(people, centre_fit):
    effects = centre_fit.group_effects()
    labels = [label.get_text() for label in effects.plot().get_xticklabels()]
    assert labels == effects.point.to_pandas().sort_values().index.astype(str).tolist()
    crossed = model_of(people, "re(centre) + re(rater)").fit().group_effects()
    for axis, count in zip(np.ravel(crossed.plot()), (15, 8), strict=True):
        assert sorted(int(label.get_text()) for label in axis.get_xticklabels()) == [*range(count)]
