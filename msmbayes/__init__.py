"""Multi-state survival models for interval-censored panel data."""

from msmbayes import checks, datasets
from msmbayes._version import __version__ as __version__
from msmbayes.checks.comparison import compare
from msmbayes.checks.stacking import Stack, stack
from msmbayes.data.files.readers import read_panel, read_table
from msmbayes.data.panel import Panel
from msmbayes.errors import (
    DataError,
    DataWarning,
    FitWarning,
    ModelError,
    MsmBayesError,
    MsmBayesWarning,
    PredictionError,
    PredictionWarning,
    StorageError,
)
from msmbayes.inference.statements import Belief, Evidence, Horseshoe
from msmbayes.latent.declarations import Classes, Frailty
from msmbayes.models.loading import load
from msmbayes.models.markov.model import MarkovModel
from msmbayes.models.ordinal.model import OrdinalModel
from msmbayes.models.semi_markov.model import SemiMarkovModel
from msmbayes.outcomes.declaration import Outcome
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.start_states import StateDistribution
from msmbayes.pymc_ops import transition_matrices
from msmbayes.results.fit import Fit
from msmbayes.results.nuts_fit import BayesianFit, LaplaceFit, NutsFit
from msmbayes.results.scoring_fit import BootstrapFit, ScoringFit
from msmbayes.summary import Summary

__all__ = [
    "BayesianFit",
    "Belief",
    "BootstrapFit",
    "Classes",
    "DataError",
    "DataWarning",
    "Estimate",
    "Evidence",
    "Fit",
    "FitWarning",
    "Frailty",
    "Horseshoe",
    "LaplaceFit",
    "MarkovModel",
    "ModelError",
    "MsmBayesError",
    "MsmBayesWarning",
    "NutsFit",
    "OrdinalModel",
    "Outcome",
    "Panel",
    "PredictionError",
    "PredictionWarning",
    "ScoringFit",
    "SemiMarkovModel",
    "Stack",
    "StateDistribution",
    "StorageError",
    "Summary",
    "checks",
    "compare",
    "datasets",
    "load",
    "read_panel",
    "read_table",
    "stack",
    "transition_matrices",
]
