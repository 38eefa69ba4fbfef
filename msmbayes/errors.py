"""The package's errors and warnings."""

import inspect
import os
import warnings
from collections.abc import Mapping


class MsmBayesError(Exception):
    """Base class of every error that the package raises on purpose."""


class DataError(MsmBayesError, ValueError):
    """The data cannot be used as they are."""


class NothingToModel(DataError):
    """Rows hold no interval, which is no fault in one shard of a panel."""

    dropped: Mapping[int, str] = {}  # why the row at each position was left out


class ModelError(MsmBayesError, ValueError):
    """A model, or a setting of its fit, is not valid."""


class PredictionError(MsmBayesError, ValueError):
    """A prediction cannot be made as it was asked for."""


class StorageError(MsmBayesError, ValueError):
    """A fit cannot be saved, or a file cannot be opened as one."""


class MsmBayesWarning(UserWarning):
    """Base class of every warning that the package gives."""


class DataWarning(MsmBayesWarning):
    """Rows were left out, or the data look unlike what was declared."""


class FitWarning(MsmBayesWarning):
    """A fit did not converge, or parts of it are poorly determined."""


class PredictionWarning(MsmBayesWarning):
    """A prediction, or its interval, should not be taken at face value."""


def _warn(message: str, category: type[MsmBayesWarning]) -> None:
    """Warn from the user's own line, however deep the call is."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
