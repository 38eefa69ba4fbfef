"""Outside ratios and values under backgrounds, offsets and parametric hazards."""

from itertools import pairwise

import numpy as np
import pytest
from oracles import generator
from scipy import stats
from scipy.integrate import quad, solve_ivp
from terms import shaped
from terms.test_life_table import BACKGROUND, FRAME, known

import msmbayes as mb

pytestmark = pytest.mark.filterwarnings("ignore:Extrapolation")
MAN = {"covariates": {"age": 70.0, "sex": "m", "x": 1}, "n_draws": 0}
WELL = MAN | {"start_states": {1: 1}}
SCALE = {"1->2": mb.TreatmentEffect(0.5, lasts=1, wanes=2), "1->3, 2->3": 0.6}
LAW = stats.lognorm(np.exp(-0.2), scale=np.exp(1.5 - 0.3))  # where x is one
HELD = {"Intercept": -1.5, "log_sigma": -0.2, "lognormal({}):x": 0.3}


def onset_ratio(t):
    return 0.5 ** np.clip((3 - t) / 2, 0, 1)


def held(model, move, clock):
    own = {f"{move}: {name.format(clock)}": value for name, value in HELD.items()}
    return model.fit(fixed=dict.fromkeys(model.parameter_names, -2.0) | own)


def test_a_ratio_multiplies_a_parametric_hazard_and_spares_the_background():
    hazards = {"1->2": "lognormal(t) + lognormal(t):x", "1->3": "1", "2->3": "offset(x)"}
    fit = held(mb.MarkovModel(shaped.panel_of(FRAME), hazards, background=BACKGROUND), "1->2", "t")

    def rates(t):
        deaths = 0.6 * np.exp([-2, -1]) + known(70 + t, "m")
        return np.array([shaped.hazard_of(LAW)(t) * onset_ratio(t), *deaths])

    def slope(t, y, low):
        own = rates(np.clip(t, low + 1e-9, low + 1 - 1e-9))
        worth = 2 * y[1] + 3 * y[0] * own[0] + 5 * y[1] * own[2]
        return [*y[:3] @ generator(shaped.EDGES, own, 3), worth * np.exp(-0.03 * t)]

    y = np.array([1.0, 0, 0, 0])
    for span in pairwise(range(5)):
        y = solve_ivp(slope, span, y, args=span[:1], rtol=1e-9, atol=1e-12).y[:, -1]
    found = fit.hazard([1e-9, 2.5], scale=SCALE, **MAN)
    np.testing.assert_allclose(found.point[:, 1], rates(2.5), rtol=1e-8)
    assert sum("excess hazard alone" in note for note in found.notes) == 1
    shares = fit.state_occupancy(0, 4, scale=SCALE, **WELL)
    np.testing.assert_allclose(shares.point, y[:3], atol=2e-6)
    amounts = {"per_time": {2: 2}, "per_move": {"1->2": 3, "2->3": 5}, "discount": 0.03}
    assert float(fit.value(0, 4, scale=SCALE, **amounts, **WELL)) == pytest.approx(y[3], rel=1e-5)
    cured = fit.survival(0, 4, scale={"1->3, 2->3": 0}, **WELL)
    assert float(cured) == pytest.approx(np.exp(-known(np.arange(70, 74), "m").sum()), rel=1e-5)


def test_it_does_so_where_the_hazard_follows_the_duration():
    hazards = {"1->2, 1->3": "1", "2->3": "lognormal(duration) + lognormal(duration):x"}
    given = {"background": BACKGROUND, "duration_at_entry": 0}
    model = mb.SemiMarkovModel(shaped.panel_of(FRAME), hazards, **given)
    fit, rate, years = held(model, "2->3", "duration"), np.exp(-2), np.arange(4)

    def spared(t):
        return np.exp(-known(70 + years, "m") @ np.clip(t - years, 0, 1))

    def falling(t):
        left = quad(onset_ratio, 0, t, points=[1, 3])[0] + 0.6 * t
        return rate * onset_ratio(t) * np.exp(-rate * left)

    onsets = quad(lambda t: falling(t) * spared(t), 0, 4, points=[1, 2, 3])[0]
    ill = spared(4) * quad(lambda t: falling(t) * LAW.sf(4 - t) ** 0.6, 0, 4, points=[1, 3])[0]
    options = WELL | {"scale": SCALE, "duration": 0}
    assert float(fit.state_occupancy(0, 4, **options).sel(state=2)) == pytest.approx(ill, rel=2e-4)
    moves = fit.value(0, 4, per_move={"1->2, 2->3": 1}, itemised=True, **options)
    np.testing.assert_allclose(moves.point, [onsets, onsets - ill], rtol=5e-4)
