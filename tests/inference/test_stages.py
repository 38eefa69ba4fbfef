"""A fit in stages reaches what an ordinary climb does, in far fewer passes."""

from functools import partialmethod

import numpy as np
import pandas as pd
import pytest
from shards.folders import assert_same, both
from studies import ALL, GOMPERTZ, TRUTH, gompertz, panel_of, study

import msmbayes as mb
from msmbayes import _progress
from msmbayes.inference import stages
from msmbayes.models.markov.likelihood import MarkovLikelihood

SMOOTH = {ALL: "1", "well->ill": "pspline(age, k=7) + x", "well->dead, ill->dead": "age"}


@pytest.fixture(scope="module")
def large():
    def rates(age, x):
        found = gompertz(TRUTH)(age, x)
        found[..., 0] *= np.exp(0.5 * np.tanh((age - 75) / 4))
        return found

    frame = study(24_000, rates, seed=2, visits=4)
    return frame.assign(rare=(frame["id"] % 400 == 0) * 1.0, w=1 + frame["id"] % 3)


@pytest.fixture(autouse=True)
def smaller_stages(monkeypatch):
    for name, value in {"LARGE": 10_000, "PILOT": 1_000, "SAMPLE": 12_000}.items():
        monkeypatch.setattr(stages, name, value)


@pytest.fixture
def passes(monkeypatch):
    """Collects what each pass costs, by its subjects and its grid."""
    found = []

    def counting(self, method, at, *more):
        found.append(len(self.subjects) / 24_000 * len(np.atleast_2d(at)) * 2**self.level)
        return method(self, at, *more)

    for name in "evaluate", "gradients":
        counted = partialmethod(counting, getattr(MarkovLikelihood, name))
        monkeypatch.setattr(MarkovLikelihood, name, counted)
    return found


def assert_close(staged, plain, errors=0.03):
    assert staged.converged and staged.warnings == plain.warnings
    assert ((staged.params - plain.params).abs() < 0.05 * plain.se).all()
    np.testing.assert_allclose(staged.se, plain.se, errors)
    assert staged.penalised_aic == pytest.approx(plain.penalised_aic, abs=0.3)


@pytest.mark.filterwarnings("ignore:λ fell")  # the warnings are compared
@pytest.mark.parametrize("smoothing", ["aic", "reml", 10])
def test_it_agrees_with_an_ordinary_climb(large, smoothing, passes):
    model = mb.MarkovModel(panel_of(large), SMOOTH)
    staged, cost = model.fit(smoothing=smoothing), sum(passes)
    assert_close(staged, model.fit(smoothing=smoothing, starts=1))
    assert "from a sample of 12,000" in staged.summary().facts["Information"]
    assert cost < 0.8 * (sum(passes) - cost)


def test_the_observed_information_is_exact_on_request(large):
    model = mb.MarkovModel(panel_of(large), **GOMPERTZ)
    staged = model.fit(covariance="observed")
    assert_close(staged, model.fit(starts=1), 0.002)
    assert "Information" not in staged.summary().facts


@pytest.mark.parametrize("sample", [12_000, 100_000])
@pytest.mark.parametrize("every", [997, 1201, 1511])
def test_a_rare_exposure_has_the_error_that_its_events_give(large, every, sample, monkeypatch):
    monkeypatch.setattr(stages, "SAMPLE", sample)
    frame = large.assign(rare=(large["id"] % every == 0) * 1.0)
    frame["state"] = frame["state"].replace("ill", "well")
    panel = panel_of(frame, states=["well", "dead"])
    fit = mb.MarkovModel(panel, {"well->dead": "rare"}).fit()
    deaths = frame[frame["state"] == "dead"]["rare"].value_counts()
    assert "Information" in fit.summary().facts
    assert fit.se["well->dead: rare"] == pytest.approx(np.sqrt((1 / deaths).sum()), rel=0.0125)


def test_a_group_that_the_sample_lacks_is_measured_on_everyone(large):
    drawn = panel_of(large).sample(12_000).to_frame()["id"]
    frame = large.assign(rare=large["rare"] * ~large["id"].isin(drawn))
    model = mb.MarkovModel(panel_of(frame, weights="w"), {ALL: "1", "ill->dead": "age + rare"})
    staged = model.fit()
    assert "Information" in staged.summary().facts
    assert_close(staged, model.fit(starts=1))


def test_an_effect_that_runs_off_gets_an_ordinary_climb_and_its_warning(large):
    last = large.groupby("id")["state"].transform("last")
    frame = large.assign(rare=large["rare"] * (last != "dead"))
    model = mb.MarkovModel(panel_of(frame), {ALL: "1", "ill->dead": "rare"})
    with pytest.warns(mb.FitWarning, match="almost nothing about 'ill->dead: rare'"):
        fit = model.fit()
    assert "Information" not in fit.summary().facts


def test_shards_take_the_same_stages(large, tmp_path):
    fits = [mb.MarkovModel(panel, SMOOTH).fit(smoothing=10) for panel in both(large, tmp_path)]
    assert_same(*fits, 1e-3)
    assert "Information" in fits[0].summary().facts


def test_the_order_of_the_rows_changes_nothing(large):
    frames = large, large.sample(frac=1, random_state=0)
    a, b = (mb.MarkovModel(panel_of(frame), **GOMPERTZ).fit() for frame in frames)
    pd.testing.assert_frame_equal(a.cov, b.cov, check_exact=True)


def test_progress_shows_the_time_left(large, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "DELAY", 0.0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    mb.MarkovModel(panel_of(large), **GOMPERTZ).fit()
    assert " left" in capsys.readouterr().err
