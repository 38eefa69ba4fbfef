"""The public interface stays as signatures.txt records it.

After adding to the interface, run ``python tests/test_signatures.py``. It records what is new, and
refuses to record a change that would break a user's code.
"""

import ast
import inspect
import re
import sys
from pathlib import Path

import pandas as pd
import pytest

import msmbayes as mb

RECORD = Path(__file__).with_name("signatures.txt")
SAVED = Path(__file__).parent / "storage" / "saved" / "version-1"
MODULES = [mb, mb.checks, mb.datasets]
# Users are handed these and do not build them, so their constructors are free to change.
RESULTS = (mb.Fit, mb.Estimate, mb.Summary, mb.checks.Check, mb.Stack, mb.Belief)
OPERATOR = re.compile(
    r"__(r?(add|sub|mul|truediv|pow|and|or)|[gl][et]|abs|neg|invert|float|len|iter|array_ufunc)__"
)

# The keywords that hide in **options, where no signature shows them.
OPTIONS = {
    "scoring": "smoothing covariance init fixed equal starts max_iterations random_seed cores "
    "progressbar executor",
    "laplace": "priors evidence draws random_seed progressbar log_likelihood init fixed equal "
    "cores executor",
    "nuts": "priors evidence sampler draws tune chains cores target_accept random_seed progressbar "
    "log_likelihood init fixed equal",
    "prediction": "covariates changes average start_states history duration entered step rule "
    "intervals n_draws random_seed progressbar over scale prevalence_from",
}


def signature(function):
    """Write the names, kinds and defaults of a function's parameters."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def examples():
    """Return an object of each class that users meet, since attributes are set on objects."""
    names = ["markov-scoring", "markov-nuts", "semi-scoring", "ordinal-scoring"]
    fits = [mb.load(SAVED / f"{name}.nc") for name in [*names, "ordinal-bootstrap"]]
    fit = mb.MarkovModel(mb.datasets.stroke_like(300), {"1->2, 1->3, 2->3": "1"}).fit()
    years = fit.life_expectancy(70, until=75, n_draws=20)
    other = mb.MarkovModel(mb.datasets.stroke_like(300, random_seed=1), {"1->2, 1->3, 2->3": "1"})
    single = dict.fromkeys("ab", years.sel(from_state=1, state=1))
    laplace = fit.model.fit("laplace", draws=1000, random_seed=0)
    counted = mb.Evidence(n=2, r=1, from_state=1, to_state=3, start=70, end=75)
    return [
        *(mb.pool([fit, other.fit()]), fits[0].ratios(), mb.CostEffectiveness(single, single)),
        *(mb.AssumedModel({"1->2": 1}), mb.Uncertain.normal(0, 1)),
        mb.LifeTable(pd.DataFrame({"age": [0], "mx": [0.1]}), "mx"),
        *(mb.TreatmentEffect(0.5), mb.Varying({0: 1}, "time")),
        *(laplace, mb.stack({"only": laplace}), counted),
        *(mb.Belief.rate("1->2", 2, (1, 4)), mb.Horseshoe(["age"])),
        *fits,
        *(each.model for each in fits),
        *(fit, fit.model, fit.model.panel, fit.summary(), fit.start_distribution("1")),
        *(mb.Frailty(), mb.Classes(["slow", "fast"]), mb.Outcome("normal")),
        *(years, years > 1, mb.checks.loglik(fit)),
        mb.checks.recovery(fit.model, fit.params, 2, progressbar=False),
    ]


def describe_class(cls, objects):
    """Yield each entry of a class, whichever of its bases defines it."""
    name = cls.__name__
    exported = [getattr(module, item) for module in MODULES for item in module.__all__]
    for base in cls.__mro__[1:]:
        if base in (*exported, Exception, ValueError, UserWarning):
            yield f"{name} is a {base.__name__}", ""
    if issubclass(cls, Exception):
        return
    # A class promises only what all of its objects have.
    for key in set.intersection(*(set(dir(each)) for each in objects if isinstance(each, cls))):
        member = getattr(cls, key, None)
        ours = inspect.isfunction(member) or inspect.ismethod(member)
        if not key.startswith("_"):
            yield f"{name}.{key}", signature(member) if ours else ""
        elif ours and (OPERATOR.fullmatch(key) or key == "_repr_html_"):
            yield f"{name}.{key}", ""


def describe():
    """Return every public name, with its signature if it is called."""
    objects = examples()
    found, classes = {}, {type(each) for each in objects}
    for module in MODULES:
        for name in module.__all__:
            item = getattr(module, name)
            handed = inspect.isclass(item) and issubclass(item, (*RESULTS, Exception))
            called = callable(item) and not handed
            found[f"{module.__name__}.{name}"] = signature(item) if called else ""
            if inspect.isclass(item):
                classes.add(item)
    for cls in classes:
        found.update(describe_class(cls, objects))
    return found


def recorded():
    lines = (line.partition("(") for line in RECORD.read_text("utf-8").splitlines())
    return {name: bracket + rest for name, bracket, rest in lines}


def parse(text):
    """Return the positional names, all defaults, the names before a slash, and * and **."""
    found = ast.parse(f"def f{text}: ...").body[0].args
    positional = [argument.arg for argument in found.posonlyargs + found.args]
    padding = [None] * (len(positional) - len(found.defaults))
    names = positional + [argument.arg for argument in found.kwonlyargs]
    values = [
        value and ast.unparse(value) for value in padding + found.defaults + found.kw_defaults
    ]
    unnamed = {argument.arg for argument in found.posonlyargs}
    return positional, dict(zip(names, values, strict=True)), unnamed, (found.vararg, found.kwarg)


def honours(new, old):
    """Whether every call that the old signature took means the same to the new one."""
    if not (new and old):
        return new == old
    (order, defaults, unnamed, rest), (had_order, had, had_unnamed, had_rest) = map(
        parse, (new, old)
    )
    return (
        order[: len(had_order)] == had_order
        and unnamed <= had_unnamed
        and all(name in defaults and value in (None, defaults[name]) for name, value in had.items())
        and all(defaults[name] is not None for name in defaults.keys() - had.keys())
        and all(now or not before for now, before in zip(rest, had_rest, strict=True))
    )


def broken(present, record):
    return [
        f"{name}{old} is now {present.get(name, 'gone') or 'not called'}"
        for name, old in record.items()
        if name not in present or not honours(present[name], old)
    ]


@pytest.fixture(scope="module")
def present():
    return describe()


def test_nothing_recorded_is_gone_or_changed_incompatibly(present):
    assert not broken(present, recorded())


def test_everything_public_is_recorded(present):
    assert not sorted(present.items() - recorded().items())


@pytest.mark.parametrize("kind", OPTIONS)
def test_options_are_still_taken(kind, fit):
    """The first unknown keyword is refused, so those before it are known."""
    options = dict.fromkeys([*OPTIONS[kind].split(), "unheard_of"])
    call, first = (fit.life_expectancy, 70) if kind == "prediction" else (fit.model.fit, kind)
    with pytest.raises(mb.MsmBayesError, match="no keyword 'unheard_of'"):
        call(first, **options)


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("(a, b=1, d=3, *, c=2, e=4, **more)", True),
        ("(a=0, b=1, c=2, **options)", True),
        ("(a, b=2, *, c=2, **options)", False),
        ("(a, b, *, c=2, **options)", False),
        ("(a, *, b=1, c=2, **options)", False),
        ("(a, /, b=1, *, c=2, **options)", False),
        ("(z, b=1, *, c=2, **options)", False),
        ("(a, d=3, b=1, *, c=2, **options)", False),
        ("(a, b=1, **options)", False),
        ("(a, b=1, *, c=2, d, **options)", False),
        ("(a, b=1, *, c=2)", False),
        ("", False),
    ],
)
def test_what_counts_as_compatible(new, compatible):
    assert honours(new, "(a, b=1, *, c=2, **options)") == compatible


if __name__ == "__main__":
    interface = describe()
    if faults := broken(interface, recorded()):
        sys.exit("\n".join(faults))
    RECORD.write_text("".join(sorted(f"{k}{v}\n" for k, v in interface.items())), "utf-8")
