"""The allow-list: a formula is Python, so one from a file may do no more than arithmetic."""

import ast
import re
from collections.abc import Collection

from formulaic.utils.code import sanitize_variable_names

from msmbayes._limits import MAX_PARAMETERS
from msmbayes._messages import quoted
from msmbayes.errors import StorageError
from msmbayes.terms.syntax import Syntax

# Names may be added to these lists, but never removed: saved fits rely on them.
_FUNCTIONS = {
    "I", "C", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs",
    "abs", "log", "log2", "log10", "exp", "exp2", "exp10", "offset",
    "Treatment", "Sum", "Helmert", "Diff", "Poly",
}  # fmt: skip
_CONTRASTS = {"treatment", "SAS", "sum", "helmert", "diff", "poly"}
_NUMPY = {
    "log", "log1p", "log2", "log10", "exp", "expm1", "exp2", "sqrt", "cbrt", "square", "power",
    "sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh",
    "abs", "absolute", "sign", "floor", "ceil", "trunc", "rint", "round", "heaviside", "digitize",
    "minimum", "maximum", "fmin", "fmax", "clip", "where", "isin",
    "add", "subtract", "multiply", "divide", "negative", "reciprocal", "hypot", "mod",
    "logical_and", "logical_or", "logical_not", "logical_xor", "pi", "e", "inf",
    "greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isnan", "isfinite",
    "fabs", "floor_divide", "true_divide", "remainder", "fmod", "float_power", "logaddexp",
    "arccosh", "arctan2", "deg2rad", "radians", "float64", "float32", "int64", "int32",
}  # fmt: skip
_METHODS = {"astype", "isin", "between", "clip", "abs", "round", "eq", "ne", "lt", "le", "gt", "ge"}
_TYPES = {"int", "float", "bool", "str"}
_CONTAINERS = (ast.List, ast.Tuple)


def require_allowed(syntax: Syntax) -> None:
    """Refuse a formula unless each of its expressions is on the list. Nothing is evaluated."""
    for factor in (factor for term in syntax.terms for factor in term):
        # The package reads pspline() and its kin itself, and never runs them.
        if factor.eval_method.value != "python" or factor.expr in syntax.calls:
            continue
        columns, aliases = syntax.columns, dict[str, str]()
        # This is the very text that formulaic would run.
        source = sanitize_variable_names(syntax.code[factor.expr], dict.fromkeys(columns), aliases)
        names = {*columns, *(alias for alias, name in aliases.items() if name in columns)}
        if (fault := _fault(ast.parse(source, mode="eval").body, names)) is not None:
            shown = re.sub(r"\w+", lambda m: syntax.columns.get(m[0], m[0]), ast.unparse(fault))
            raise StorageError(
                f"The formula {quoted(syntax.text)} uses {shown}, which a saved fit "
                "may not, since opening a file must never run its code. Compute that term as a "
                "column of the data, and use the column."
            )


def _is_function(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return node.id in _FUNCTIONS
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return node.attr in {"np": _NUMPY, "contr": _CONTRASTS}.get(node.value.id, ())
    return False


def _reads(node: ast.AST, columns: Collection[str]) -> bool:
    return any(isinstance(part, ast.Name) and part.id in {*columns, "Q"} for part in ast.walk(node))


def _is_arithmetic(node: ast.BinOp, columns: Collection[str]) -> bool:
    """Tell whether an operation is on numbers, and cannot build a vast text, list or integer."""
    sides = node.left, node.right
    if any(
        isinstance(side, _CONTAINERS) or isinstance(getattr(side, "value", 0), str)
        for side in sides
    ):
        return False
    if isinstance(node.op, ast.Pow) and not _reads(node, columns):
        plain = [side.operand if isinstance(side, ast.UnaryOp) else side for side in sides]
        return _is_number(plain[0], 1e9) and _is_number(plain[1], 100)
    return not isinstance(node.op, ast.LShift | ast.RShift | ast.MatMult)


def _fault(node: ast.AST, columns: Collection[str]) -> ast.AST | None:
    """Return the first part of an expression that is not allowed."""
    parts: list[ast.expr]
    match node:
        case ast.Name(name):
            known = name in columns or name in _TYPES or name in _FUNCTIONS
            return None if known and not name.startswith("__") else node
        case ast.Constant(str(text)):  # formulaic pastes expressions into source code of its own
            return None if text.isprintable() and not set(text) & set("'\"\\`") else node
        case ast.Constant(value):
            return None if value is None or isinstance(value, int | float) else node
        case ast.Attribute():
            return None if _is_function(node) else node
        case ast.Call(function, arguments, keywords):
            parts = [*arguments, *(keyword.value for keyword in keywords)]
            if any((keyword.arg or "_").startswith("_") for keyword in keywords):
                return node
            if isinstance(function, ast.Name) and function.id in ("poly", "bs", "cr", "cc", "cs"):
                sizes = [*arguments[1:2], *(k.value for k in keywords if k.arg in ("df", "degree"))]
                if not all(_is_number(size, MAX_PARAMETERS) for size in sizes):
                    return node
            if not _is_function(function):
                if not isinstance(function, ast.Attribute) or function.attr not in _METHODS:
                    return function
                parts.append(function.value)
        case ast.BinOp(left, _, right) if _is_arithmetic(node, columns):
            parts = [left, right]
        case ast.UnaryOp(_, operand):
            parts = [operand]
        case ast.Compare(left, _, others):
            parts = [left, *others]
        case ast.List(items) | ast.Tuple(items):
            parts = items
        case _:
            return node
    return next(filter(None, (_fault(part, columns) for part in parts)), None)


def _is_number(node: ast.expr, most: float) -> bool:
    """Tell whether this is a number written out, and no larger than ``most``."""
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, int | float) and value <= most
