"""Counting a formula's columns, so that a vast matrix is refused before it is built."""

import contextlib
import math
import re

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from msmbayes.terms.formula import FUNCTIONS
from msmbayes.terms.syntax import Syntax

_SIZED = re.compile(r"(?:poly|bs|cr|cc|cs|hashed)\([^,]+, (?:\w+=)?(\d+)(?: ?\*\* ?(\d+))?\b")


def least_widths(syntax: Syntax, frame: pd.DataFrame) -> dict[str, int]:
    """Return a lower bound on the number of columns of each term."""

    def width(expr: str) -> int:
        code = syntax.code.get(expr, "")
        if size := _SIZED.match(code):
            return int(size[1]) ** min(int(size[2] or 1), 12) - code.startswith("hashed")
        if code.startswith("C("):
            columns = {name: frame[column] for name, column in syntax.columns.items()}
            # The formula itself will say what is wrong with an expression.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                found = stateful_eval(code, TRANSFORMS | FUNCTIONS | columns, None, None, None)
                return len(pd.unique(np.asarray(found.__wrapped__))) - 1
        if expr in syntax.columns and (column := frame[syntax.columns[expr]]).dtype == "category":
            return len(column.cat.categories) - 1
        return 1

    widths = {expr: max(width(expr), 1) for expr in syntax.uses}
    return {
        ":".join(f.expr for f in term): math.prod(widths[f.expr] for f in term)
        for term in syntax.terms
    }
