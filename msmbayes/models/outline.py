"""What a model keeps of its data even when it is saved without them."""

from dataclasses import dataclass

from msmbayes.data.panel import Panel
from msmbayes.errors import DataError
from msmbayes.specs.intervals import Intervals, Needs
from msmbayes.terms.covariates import Variable


@dataclass(frozen=True)
class Outline:
    """Enough to describe the data, and to read other subjects' rows in the same way."""

    panel: Panel  # for how it was declared, and not for its rows, which may be stand-ins
    needs: Needs
    variables: dict[str, Variable]
    models_entry: bool
    facts: dict[str, int]
    warnings: list[str]

    @classmethod
    def of(cls, panel: Panel, needs: Needs, data: Intervals) -> "Outline":
        """Describe a model's own rows."""
        facts = {"Subjects": len(data.subjects), "Intervals": len(data.rows.starts)}
        return cls(panel, needs, data.variables, data.models_entry, facts, data.warnings)


def without_rows(what: str = "This", remedy: str = "") -> DataError:
    """Word the error for something that a fit cannot do without its rows."""
    return DataError(
        f"{what} needs the subjects' rows, and the fit was saved without them. Supply them with "
        "mb.load(path, panel=panel), or save them with fit.save(path, data=True)"
        f"{remedy and '; or '}{remedy}."
    )
