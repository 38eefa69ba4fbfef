"""Multi-state survival models for interval-censored panel data."""

from msmbayes import checks, datasets
from msmbayes._version import __version__ as __version__
from msmbayes.checks.comparison import compare
from msmbayes.checks.stacking import Stack, stack
from msmbayes.data.documents import format_table, write_table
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
from msmbayes.models.assumed.model import AssumedModel
from msmbayes.models.loading import load
from msmbayes.models.markov.model import MarkovModel
from msmbayes.models.ordinal.model import OrdinalModel
from msmbayes.models.semi_markov.model import SemiMarkovModel
from msmbayes.outcomes.declaration import Outcome
from msmbayes.prediction.decisions import CostEffectiveness
from msmbayes.prediction.estimate import Estimate
from msmbayes.prediction.scaling import TreatmentEffect
from msmbayes.prediction.start_states import StateDistribution
from msmbayes.prediction.uncertain import Uncertain
from msmbayes.prediction.value import Varying
from msmbayes.pymc_ops import transition_matrices
from msmbayes.results.fit import Fit
from msmbayes.results.nuts_fit import BayesianFit, LaplaceFit, NutsFit
from msmbayes.results.pooled_fit import PooledFit, pool
from msmbayes.results.scoring_fit import BootstrapFit, ScoringFit
from msmbayes.summary import Summary
from msmbayes.terms.life_table import LifeTable

__all__ = [
    "AssumedModel",
    "BayesianFit",
    "Belief",
    "BootstrapFit",
    "Classes",
    "CostEffectiveness",
    "DataError",
    "DataWarning",
    "Estimate",
    "Evidence",
    "Fit",
    "FitWarning",
    "Frailty",
    "Horseshoe",
    "LaplaceFit",
    "LifeTable",
    "MarkovModel",
    "ModelError",
    "MsmBayesError",
    "MsmBayesWarning",
    "NutsFit",
    "OrdinalModel",
    "Outcome",
    "Panel",
    "PooledFit",
    "PredictionError",
    "PredictionWarning",
    "ScoringFit",
    "SemiMarkovModel",
    "Stack",
    "StateDistribution",
    "StorageError",
    "Summary",
    "TreatmentEffect",
    "Uncertain",
    "Varying",
    "checks",
    "compare",
    "datasets",
    "format_table",
    "load",
    "pool",
    "read_panel",
    "read_table",
    "stack",
    "transition_matrices",
    "write_table",
]
