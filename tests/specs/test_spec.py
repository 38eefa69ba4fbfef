"""A spec holds no row, binds to any panel, and is all that a new kind of model has to add."""

import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from storage.saved.make import models

import msmbayes as mb
from msmbayes.data.panel import data_of, declared_as
from msmbayes.inference.penalised import fit_by_scoring
from msmbayes.inference.protocol import Compiled, Evaluation, add_up
from msmbayes.models.base import Model, study_of
from msmbayes.models.markov.spec import MarkovSpec
from msmbayes.specs.study import Study
from msmbayes.storage import container
from msmbayes.terms.parameters import INTERCEPT

SAVED = Path(__file__).parents[1] / "storage" / "saved" / f"version-{container.VERSION}"
pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.MsmBayesWarning")


class Shards:
    """The sum of the likelihoods of successive runs of subjects."""

    def __init__(self, shards, survey, counts=1):
        self.shards, self.survey = shards, survey
        ends = np.cumsum([len(shard.survey.weights) for shard in shards])
        # Each shard has scaled its survey weights by their own mean.
        each = zip(shards, np.split(survey.weights * counts, ends[:-1]), strict=True)
        self.parts = [shard.reweighted(weights / shard.survey.weights) for shard, weights in each]

    def evaluate(self, coefficients, information=False):
        return add_up(part.evaluate(coefficients, information) for part in self.parts)

    def subject_values(self, coefficients):
        return np.concatenate([part.subject_values(coefficients) for part in self.parts])

    def subject_scores(self, coefficients):
        return (block for part in self.parts for block in part.subject_scores(coefficients))

    def reweighted(self, counts):
        return Shards(self.shards, self.survey, counts)

    def compiled(self):
        kernels, calls = zip(*(part.compiled() for part in self.parts), strict=True)
        return Compiled(kernels[0], [call for own in calls for call in own])


class Mixture:
    """Equally likely latent classes, each of which shifts the coefficients."""

    def __init__(self, inner, shifts):
        self.inner, self.shifts, self.survey = inner, shifts, inner.survey

    def _logs(self, coefficients):
        each = [self.inner.subject_values(coefficients + shift) for shift in self.shifts]
        return each / self.survey.weights - np.log(len(each))

    def subject_values(self, coefficients):
        return self.survey.weights * logsumexp(self._logs(coefficients), axis=0)

    def subject_scores(self, coefficients):
        each = [np.vstack([*self.inner.subject_scores(coefficients + s)]) for s in self.shifts]
        yield np.einsum("cs,csp->sp", softmax(self._logs(coefficients), axis=0), each)

    def evaluate(self, coefficients, information=False):
        (scores,) = self.subject_scores(coefficients)
        products = scores.T / self.survey.weights @ scores if information else None
        return Evaluation(self.subject_values(coefficients).sum(), scores.sum(axis=0), products)


@pytest.fixture(scope="module", params=["markov", "hidden", "semi", "ordinal"])
def study(request):
    return study_of(models()[request.param])


@pytest.fixture(scope="module")
def at(study):
    coordinates = study.spec.parameters.coordinates({})
    return coordinates.coefficients(coordinates.start(study.problem.starts, {}) + 0.05)


def halves(study):
    """Return the panels of the earlier subjects and of the later ones."""
    held = data_of(study.panel)
    early = held.frame[held.subject].isin(study.data.subjects[:50])
    return [declared_as(held, held.frame[part]) for part in (early, ~early)]


def test_a_spec_is_frozen():
    spec = study_of(models()["markov"]).spec
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.design = None


def test_a_spec_does_not_grow_with_its_rows():
    def size(n):
        hazards = {"1->2, 1->3": "pspline(age) + C(age > 75)", "2->3": "center(age)"}
        model = mb.MarkovModel(mb.datasets.stroke_like(n), hazards)
        return len(pickle.dumps(study_of(model).spec))

    assert size(3000) == pytest.approx(size(300), abs=100)


def test_a_sum_over_shards_is_the_whole_likelihood(study, at):
    whole = study.problem.likelihood
    shards = Shards([study.spec.bind(panel) for panel in halves(study)], whole.survey)
    counts = np.arange(len(study.data.subjects)) % 3
    for a, b in (shards, whole), (shards.reweighted(counts), whole.reweighted(counts)):
        for ours, theirs in zip(a.evaluate(at, True), b.evaluate(at, True), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(shards.subject_values(at), whole.subject_values(at))
    kernel, calls = shards.compiled()
    assert sum(kernel(at, *call)[0] for call in calls) == pytest.approx(whole.evaluate(at).value)


def test_a_mixture_has_the_gradient_of_its_value_and_can_be_fitted(study, at):
    table, inner = study.spec.parameters, study.problem.likelihood
    shift = 0.4 * (table.kinds == INTERCEPT)
    mixture = Mixture(inner, [-shift, shift])
    steps = 1e-6 * np.eye(len(at))
    slopes = [
        (mixture.evaluate(at + h).value - mixture.evaluate(at - h).value) / 2e-6 for h in steps
    ]
    np.testing.assert_allclose(mixture.evaluate(at).gradient, slopes, rtol=1e-5, atol=1e-4)
    alike = Mixture(inner, [0 * shift] * 2).evaluate(at).value
    assert alike == pytest.approx(inner.evaluate(at).value)
    assert abs(mixture.evaluate(at).value - alike) > 0.01
    scored, _ = fit_by_scoring(dataclasses.replace(study.problem, likelihood=mixture), smoothing=10)
    assert scored.converged
    assert scored.loglik > mixture.evaluate(at).value


@dataclasses.dataclass(frozen=True, eq=False)
class TemperedSpec(MarkovSpec):
    """Counts every subject ``power`` times."""

    power: float
    kind, title = "tempered", "Tempered model"

    def _likelihood(self, data, level):
        return super()._likelihood(data, level).reweighted(np.full(len(data.subjects), self.power))

    def record(self):
        return super().record() | {"power": self.power}

    @staticmethod
    def restore(record, design, time):
        return MarkovSpec.restore(record, design, time) | {"power": record["power"]}


class TemperedModel(Model, spec=TemperedSpec):
    def __init__(self, panel, hazards, power):
        plain = study_of(mb.MarkovModel(panel, hazards))
        fields = {f.name: getattr(plain.spec, f.name) for f in dataclasses.fields(plain.spec)}
        super().__init__(Study.of(TemperedSpec(**fields, power=power), panel, plain.data))


def test_a_kind_of_model_that_nothing_names_fits_predicts_and_is_saved(tmp_path):
    panel, hazards = mb.datasets.stroke_like(300), {"1->2, 1->3, 2->3": "1"}
    plain, fit = mb.MarkovModel(panel, hazards).fit(), TemperedModel(panel, hazards, 4.0).fit()
    pd.testing.assert_series_equal(fit.se, plain.se / 2, rtol=1e-4)
    fit.save(tmp_path / "fit.nc")
    loaded = mb.load(tmp_path / "fit.nc", panel=panel)
    assert type(loaded.model) is TemperedModel
    assert repr(loaded).startswith("Tempered model")
    np.testing.assert_allclose(loaded.survival(70, 80).point, plain.survival(70, 80).point, 1e-5)
    assert mb.checks.loglik(loaded, panel).facts["Log-likelihood"] == pytest.approx(
        4 * plain.loglik
    )


def keys(value, place=""):
    """Yield the place of every key of a document."""
    if isinstance(value, list):
        for item in value:
            yield from keys(item, place)
    for key, item in value.items() if isinstance(value, dict) else ():
        if not key.startswith("$"):
            yield f"{place}.{key}"
            yield from keys(item, f"{place}.{key}")


@pytest.fixture(scope="module")
def every_key():
    return {key for path in SAVED.glob("*.nc") for key in keys(container.read(path)[1])}


@pytest.mark.parametrize("saved", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_saved_keys_are_those_of_the_current_format(saved, every_key, tmp_path):
    before = container.read(saved)[1]
    mb.load(saved).save(tmp_path / "fit.nc", data=before["rows"] is not None)
    # A key that some of these files lack is optional, and another of them must hold it.
    assert set(keys(before)) <= set(keys(container.read(tmp_path / "fit.nc")[1])) <= every_key
