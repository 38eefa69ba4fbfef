"""The arithmetic on one column that may stand inside ``pspline()``, with ``{}`` for the column.

It is read, and never run, since a saved fit holds it as text.
"""

import ast
from functools import lru_cache
from typing import Any

import numpy as np

from msmbayes._types import Array
from msmbayes.errors import ModelError

_FUNCTIONS = ["log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "cbrt", "square", "power"]
_FUNCTIONS += ["abs", "minimum", "maximum", "arcsinh", "arctan", "tanh"]
_SIGNS: dict[type, Any] = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply}
_SIGNS |= {ast.Div: np.divide, ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive}


def written(transform: str, variable: str) -> str:
    """Return the expression as a formula has it."""
    return (transform or "{}").replace("{}", variable)


@lru_cache(maxsize=256)
def _tree(transform: str) -> ast.expr:
    return ast.parse(transform, mode="eval").body


def transformed(transform: str, values: Array) -> Array:
    """Apply an expression, if there is one."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Dict([]):
                return values
            case ast.Constant(int(number) | float(number)):
                return float(number)
            case ast.UnaryOp(sign, operand) if type(sign) in _SIGNS:
                return _SIGNS[type(sign)](value(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _SIGNS:
                return _SIGNS[type(sign)](value(left), value(right))
            case ast.Call(ast.Name("I"), [operand], []):
                return value(operand)
            case ast.Call(ast.Attribute(ast.Name("np"), name) | ast.Name(name), operands, []) if (
                name in _FUNCTIONS and len(operands) == getattr(np, name).nin
            ):
                return getattr(np, name)(*map(value, operands))
        raise ModelError(
            f"pspline() cannot take {written(ast.unparse(node), 'x')}. It takes arithmetic on one "
            f"column, with NumPy's {', '.join(_FUNCTIONS)}. For more, add a column to the data."
        )

    with np.errstate(all="ignore"):
        return value(_tree(transform)) if transform else values
