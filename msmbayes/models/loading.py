"""Opening a saved fit."""

import os
from typing import Any

from msmbayes.data.panel import Panel
from msmbayes.inference.bootstrap import BootstrapResult
from msmbayes.inference.result import LaplaceResult, NutsResult, ScoringResult
from msmbayes.models.base import model_of
from msmbayes.results.nuts_fit import LaplaceFit, NutsFit
from msmbayes.results.pooled_fit import PooledFit
from msmbayes.results.scoring_fit import BootstrapFit, ScoringFit
from msmbayes.specs.pooling import PooledResult
from msmbayes.storage.fits import read

_FITS: dict[type, Any] = {
    ScoringResult: ScoringFit,
    BootstrapResult: BootstrapFit,
    NutsResult: NutsFit,
    PooledResult: PooledFit,
    LaplaceResult: LaplaceFit,
}


def load(path: str | os.PathLike[str], *, panel: Panel | None = None) -> Any:
    """Open a fit that ``fit.save`` wrote, in this release or an earlier one.

    Nothing in the file is run: it holds no pickle, and its formulas pass an allow-list.

    Parameters
    ----------
    path : str or path
    panel : Panel, optional
        The data that were fitted, if the file does not hold them. Checks, comparisons, the
        bootstrap and simulation need them; summaries and predictions do not.

    Returns
    -------
    ScoringFit, BootstrapFit, NutsFit, LaplaceFit or PooledFit

    Raises
    ------
    StorageError
        If the file is damaged, is not a saved fit, or comes from a newer release.
    DataError
        If ``panel`` is not what was fitted.
    """
    fitted = read(path, panel)
    return _FITS[type(fitted.result)](model_of(fitted.study), fitted)
