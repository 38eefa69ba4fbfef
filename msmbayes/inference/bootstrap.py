"""Refitting to resamples of the subjects."""

from dataclasses import dataclass, replace

import numpy as np

from msmbayes._types import Array
from msmbayes.data.survey import Survey
from msmbayes.errors import ModelError
from msmbayes.inference.objective import definite
from msmbayes.inference.penalised import Search
from msmbayes.inference.refinement import fit_until_settled
from msmbayes.inference.scoring import Mode, maximise
from msmbayes.inference.smoothing import Criterion

# A refit that lands this many coordinate units away has lost all the events of some kind.
FAR = 10.0


@dataclass(frozen=True)
class Refit:
    """One bootstrap replicate as a function of its seed, and so a task of its own."""

    mode: Mode
    survey: Survey
    smoothing: Criterion | list[list[float]] | None  # None keeps the fit's λ

    def __call__(self, seed: np.random.SeedSequence) -> Array | None:
        """Return the coordinates, or None if the refit failed."""
        mode = self.mode
        likelihood = mode.objective.likelihood.reweighted(
            self.survey.resample(np.random.default_rng(seed))
        )
        if self.smoothing is None:
            objective = replace(mode.objective, likelihood=likelihood)
            quick = maximise(objective, mode.smoothing, mode.z, definite(mode.observed))
            # Near the estimate, the grid that served it serves the refit.
            if quick.converged and np.abs(quick.z - mode.z).max(initial=0) < 3:
                return quick.z
        smoothing = mode.smoothing[:, None].tolist() if self.smoothing is None else self.smoothing
        try:
            other, _ = fit_until_settled(
                Search(mode.objective.coordinates, mode.z, smoothing), likelihood, most=3
            )
        except ModelError:
            return None
        return other.z if other.converged else None
