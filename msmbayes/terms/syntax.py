"""Reading a formula's text, before any data are touched."""

import ast
import builtins
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from msmbayes._limits import MAX_FORMULA_LENGTH, MAX_TERMS
from msmbayes._messages import listed, quoted, suggestion
from msmbayes.errors import ModelError
from msmbayes.terms.bases import BASES
from msmbayes.terms.parameters import FORM
from msmbayes.terms.transforms import written

# A quoted column, or else a string, which is passed over since it may hold a backtick.
_QUOTED = re.compile(r"""`([^`]+)`|\bQ\((['"])(.+?)\2\)|'[^']*'|"[^"]*\"""")
_ALIAS = re.compile(r"_column_\d+_")


@dataclass(frozen=True)
class Call:
    """A factor such as ``pspline(age, k=12)``."""

    function: str
    variable: str
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    transform: str = ""  # of the variable, for a spline
    second: tuple[str, str] | None = None  # the other variable of a surface, and its transform

    @property
    def margins(self) -> list[tuple[str, str]]:
        """Each variable, with its transform."""
        return [(self.variable, self.transform), *([self.second] if self.second else [])]

    @property
    def name(self) -> str:
        """The name of its basis."""
        return f"{self.function}({', '.join(written(how, name) for name, how in self.margins)})"

    @property
    def follows_moves(self) -> bool:
        """Whether its knots go where the moves are, and so differ between transitions."""
        knots = self.keywords.get("knots", self.arguments[3:4])
        return self.function == "pspline" and "quantile" in repr(knots)


@dataclass(frozen=True)
class Syntax:
    """A formula's terms besides the intercept, each a tuple of formulaic's factors."""

    text: str
    terms: list[tuple[Any, ...]]
    has_intercept: bool
    calls: dict[str, Call]  # by the factor's text
    uses: dict[str, tuple[str, ...]]  # the columns of each factor, by its text
    code: dict[str, str]  # what formulaic runs for each expression, by its text
    columns: dict[str, str]  # the column behind each name that formulaic looks up
    spellings: dict[str, str]  # the columns that the text calls by another name, by that name
    verbatim: bool  # whether formulaic runs the text itself, as in fits saved in format 1

    @property
    def variables(self) -> list[str]:
        """The columns that the formula reads."""
        return list(dict.fromkeys(name for names in self.uses.values() for name in names))

    @property
    def offsets(self) -> list[str]:
        """The factors whose coefficient is one."""
        return [expr for expr in self.code if re.match(r"offset\s*\(", expr)]

    @property
    def parametric(self) -> list[str]:
        """The factors that are a distribution's hazard."""
        calls = self.calls.items()
        return [e for e, c in calls if c.function in BASES and BASES[c.function].kind == FORM]


def parse_formula(
    text: Any,
    columns: Collection[Any],
    spellings: Mapping[str, str] | None = None,
    verbatim: bool = False,
) -> Syntax:
    """Parse the right-hand side of a formula, and find its variables among the columns.

    formulaic files what center() and its kin learn under the text of the call, with signs in names
    dropped, and keeps one call of each text. So it is given a new name for each use of a column.
    """
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"A formula must be text such as 'age + sex' or '1', not {quoted(text)}.")
    if len(text) > MAX_FORMULA_LENGTH:
        raise ModelError(
            f"The formula that begins {text[:40]!r} has {len(text):,} characters, and the limit is "
            f"{MAX_FORMULA_LENGTH:,}. Use fewer terms, or shorter column names."
        )
    terms, has_intercept = _expand(text)
    terms = [tuple(part for factor in term for part in _without_by(factor)) for term in terms]
    others = {own: name for own, name in (spellings or {}).items() if own not in columns}
    syntax = Syntax(text, list(terms), has_intercept, {}, {}, {}, {}, {}, verbatim)

    def column(name: str) -> str:
        if name in others and others[name] in columns:
            name = syntax.spellings.setdefault(name, others[name])
        if name not in columns:
            raise ModelError(
                f"The formula {quoted(text)} uses {quoted(name)}, which is not a column."
                f"{' For the time in a state, use SemiMarkovModel.' * (name == 'duration')}"
                f"{suggestion(name, columns)} The columns are {listed(columns, 30)}. Put "
                "backticks around a name with spaces or signs, and write constants as numbers."
            )
        return name

    for number, factor in enumerate(dict.fromkeys(factor for term in terms for factor in term)):
        expr, names = factor.expr, list[str]()
        if factor.eval_method.value == "lookup":
            names = [syntax.columns.setdefault(expr, column(expr))]
        elif factor.eval_method.value == "python":
            tree, nodes = _read_expression(expr, [*columns, *others])
            if isinstance(tree, Call) and tree.function == "re":  # groups are no covariates
                syntax.calls[expr], syntax.uses[expr] = tree, ()
                continue
            if isinstance(tree, Call):
                second = tree.second and (column(tree.second[0]), tree.second[1])
                call = replace(tree, variable=column(tree.variable), second=second)
                syntax.calls[expr], syntax.uses[expr] = call, tuple(dict(call.margins))
                continue
            for place, node in enumerate(nodes):
                names.append(column(node.id))
                node.id = node.id if verbatim else f"_{number}_{place}_"
                syntax.columns[node.id] = names[-1]
            syntax.code[expr] = expr if verbatim else ast.unparse(tree)
        syntax.uses[expr] = tuple(dict.fromkeys(names))
    for term in terms:
        if any(f.expr in syntax.offsets and (term[1:] or not syntax.uses[f.expr]) for f in term):
            raise ModelError(
                f"In {quoted(text)}, offset() must stand alone, and hold a column. Put any product "
                "inside it, as in offset(0.5 * x)."
            )
    return syntax


def _without_by(factor: Any) -> list[Any]:
    """Turn ``re(group, by=x)`` into the two factors of an interaction."""
    if factor.eval_method.value != "python":
        return [factor]
    source, aliases = _hide_names(factor.expr, calls=True)
    if not (found := re.fullmatch(r"(re\([^=]*?)\s*,\s*by\s*=\s*(.+?)\s*\)", source)):
        return [factor]
    group, by = (
        re.sub(r" ?(_column_\d+_) ?", lambda m: f"`{aliases[m[1]]}`", found[i]) for i in (1, 2)
    )
    plain = found[2].isidentifier()
    by = Factor(by.strip("`") if plain else by, eval_method="lookup" if plain else "python")
    return [Factor(f"{group})", eval_method="python"), by]


def _hide_names(text: str, calls: bool) -> tuple[str, dict[str, str]]:
    """Put plain names in the place of those in backticks and, if asked, of ``Q()`` calls."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if (name := match[1] or (match[3] if calls else None)) is None:
            return match[0]
        return f" {aliases.setdefault(name, f'_column_{len(aliases)}_')} "

    return _QUOTED.sub(alias, text).strip(), {alias: name for name, alias in aliases.items()}


@lru_cache(maxsize=256)
def _expand(text: str) -> tuple[list[tuple[Any, ...]], bool]:
    """Return the factors of each term but the intercept, and whether there is one."""
    outside = text
    while (shorter := re.sub(r"\([^()]*\)|`[^`]*`|\{[^{}]*\}", " ", outside)) != outside:
        outside = shorter
    if power := re.search(r"([\w.]+)(?:\^|\*\*)(\d+)", outside):
        raise ModelError(
            f"In a formula, {power[0]} is just {power[1]}. For the power, write "
            f"I({power[1]}**{power[2]})."
        )
    plain, names = _hide_names(text, calls=False)  # formulaic confuses names that start alike

    def shown(hidden: str, quotes: str = "`") -> str:
        return _ALIAS.sub(
            lambda m: f"{quotes}{names[m[0]]}{quotes}" if m[0] in names else m[0], hidden
        )

    try:
        # Crossing terms can make exponentially many, so they are counted before they are made.
        crossed = set(plain) & set("*^:/") and DefaultFormulaParser().get_ast(plain)
        too_many = _most_terms(crossed) > MAX_TERMS
        formula = None if too_many else formulaic.Formula(plain, _ordering="none")
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        LookupError,
        AttributeError,
        RecursionError,
        MemoryError,
    ) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0]
        hint = " For (1 | centre), write re(centre)." * ("|" in text)
        hint += " For wards within centres, write re(centre, ward)." * bool(
            re.search(r"\bre\([^)]*:", text)
        )
        raise ModelError(
            f"The formula {quoted(text)} cannot be read: {shown(reason)}{hint}"
        ) from error
    if too_many:
        raise ModelError(
            f"The formula {quoted(text)} expands to more than {MAX_TERMS:,} terms. Cross fewer."
        )
    if not isinstance(formula, formulaic.SimpleFormula):
        raise ModelError(
            f"Give only the right-hand side, with no '~' or '|': {quoted(text)}."
            + " For (1 | centre), write re(centre)." * ("|" in text)
        )

    def restored(factor: Any) -> Any:
        method = factor.eval_method.value
        return Factor(shown(factor.expr, "`" * (method == "python")), eval_method=method)

    terms = [tuple(map(restored, term.factors)) for term in formula if term.degree]
    terms = list({frozenset(term): term for term in terms}.values())  # `x` is x
    return terms, not all(term.degree for term in formula)


def _most_terms(node: Any) -> float:
    """Bound the number of terms that formulaic goes through to expand a parsed formula."""
    total, pending = 0.0, [node]
    while pending:  # a long sum is a deep tree
        node = pending.pop()
        symbol = node.operator.symbol if hasattr(node, "operator") else None
        if symbol in ("**", "^"):
            power = float(node.args[1].token)
            total += min(max(_most_terms(node.args[0]), 2) ** min(power, 30), 1e9)
        elif symbol in (":", "*"):
            a, b = map(_most_terms, node.args)
            total += min(a * b + (a + b) * (symbol == "*"), 1e9)
        else:
            pending += node.args if symbol else []
            total += symbol is None
    return total


def _read_expression(text: str, columns: Collection[Any]) -> tuple[Call | ast.expr, list[ast.Name]]:
    """Return a factor as a special call or else as a tree, and the tree's names of columns."""
    source, aliases = _hide_names(text, calls=True)
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        raise ModelError(f"The term {quoted(text)} cannot be read: {error.msg}.") from error
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.BitXor(), right=ast.Constant()):
                raise ModelError(f"In the term {quoted(text)}, write a power with ** and not ^.")
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = [node for node in functions if isinstance(node, ast.Name)]
    special = [*filter(str.isidentifier, BASES), "gompertz", "offset"]
    for node in called:
        if node.id in special:
            if not isinstance(tree, ast.Call) or node is not tree.func:
                raise ModelError(f"{node.id}() cannot stand inside an expression: {quoted(text)}.")
            if node.id == "offset":
                continue
            return _read_call(text, node.id, tree, aliases), []
        if node.id == "factor":
            raise ModelError(f"Write the term {quoted(text)} with C() in place of R's factor().")
        if node.id not in TRANSFORMS and not hasattr(builtins, node.id):
            raise ModelError(
                f"The term {quoted(text)} calls {node.id}(), which formulas do not have."
                f"{suggestion(node.id, [*special, *TRANSFORMS])} Use NumPy's functions, as in "
                "np.sqrt(x), or add a column to the data."
            )
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]
    for node in names:
        node.id = aliases.get(node.id, node.id)
    provided = {*TRANSFORMS, "int", "float", "str", "bool"}
    return tree, [node for node in names if node.id in columns or node.id not in provided]


def _read_margin(node: ast.expr, aliases: dict[str, str]) -> tuple[str, str] | None:
    """Return the column that an expression reads and its transform; None if it reads none."""
    functions = [part.func for part in ast.walk(node) if isinstance(part, ast.Call)]
    called = [part for function in functions for part in ast.walk(function)]
    names = [part for part in ast.walk(node) if isinstance(part, ast.Name) and part not in called]
    if not (columns := list(dict.fromkeys(aliases.get(name.id, name.id) for name in names))):
        return None
    if columns[1:] or isinstance(node, ast.Attribute):
        raise ModelError(
            f"Each variable of pspline() must be one column or a function of one, unlike that of "
            f"{listed(columns)}. Add it to the data. Put backticks around names with dots or signs."
        )
    for name in names:
        name.id = "{}"
    return columns[0], "" if isinstance(node, ast.Name) else ast.unparse(node)


def _read_call(text: str, function: str, tree: ast.Call, aliases: dict[str, str]) -> Call:
    given, margins = list(tree.args), list[tuple[str, str]]()
    if function == "pspline":
        while given and len(margins) < 2 and (margin := _read_margin(given[0], aliases)):
            given, margins = given[1:], [*margins, margin]
    elif given and isinstance(first := given[0], ast.Name):
        given, margins = given[1:], [(aliases.get(first.id, first.id), "")]
    if not margins:
        raise ModelError(
            f"The first argument of {quoted(text)} must be the name of a column. To use a "
            "transformed variable, add it to the data. Put backticks around a name with dots or "
            "spaces."
        )
    if len(dict(margins)) < len(margins) or (margins[1:] and given):
        raise ModelError(
            f"{quoted(text)} must name two different columns for a surface, and give any settings "
            "by name, as in pspline(age, year, k=6)."
        )
    if function == "re":
        names = tuple(aliases.get(n.id, n.id) for n in tree.args if isinstance(n, ast.Name))
        if len(set(names)) < len(tree.args) or tree.keywords:
            raise ModelError(
                f"{quoted(text)} must name the columns of the groups, as in re(centre), "
                "re(centre, ward) for wards within centres, or re(centre, by=x) for a slope."
            )
        return Call(function, ", ".join(names), names, {})
    try:
        arguments = tuple(ast.literal_eval(node) for node in given)
        keywords = {str(item.arg): ast.literal_eval(item.value) for item in tree.keywords}
    except (ValueError, TypeError) as error:
        raise ModelError(
            f"The settings in {quoted(text)} must be written out as numbers. To use a Python "
            "variable, build the formula with an f-string."
        ) from error
    return Call(function, margins[0][0], arguments, keywords, margins[0][1], *margins[1:])
