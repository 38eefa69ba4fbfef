"""Progress shows where someone can watch it, and leaves no trace."""

import io
import re
import sys

import pytest
from studies import CONSTANT, GOMPERTZ, TRUTH

import msmbayes as mb
from msmbayes import _progress

pytestmark = pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def sample(sampler):
    return lambda fit, **options: mb.MarkovModel(fit.model.panel, CONSTANT).fit(
        "nuts", sampler=sampler, draws=10, tune=10, chains=2, cores=1, **options
    )


TASKS = {
    r"Fitting, passes through the data: \d+\s": lambda fit, **options: fit.model.fit(**options),
    "Simulating": lambda fit, **options: mb.checks.transitions(fit, n_simulations=2, **options),
    "Sampling": sample("pymc"),
    "Sampling:": sample("nutpie"),
}


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.0)


@pytest.mark.parametrize("text", TASKS)
@pytest.mark.parametrize(
    ("stream", "wanted"),
    [(Terminal, True), (Notebook, True), (Terminal, False), (io.StringIO, True)],
)
def test_progress(constant_fit, monkeypatch, capfd, caplog, text, stream, wanted):
    monkeypatch.setattr(sys, "stderr", stream())
    TASKS[text](constant_fit, progressbar=wanted)
    shown = re.sub("msmbayes is compiling.*\n", "", sys.stderr.getvalue())
    assert not capfd.readouterr().out + caplog.text
    if not wanted or stream is io.StringIO:
        assert not shown
        return
    assert re.search(text, shown)
    line = ""
    for part in shown.split("\r"):  # each overwrites the start of the line
        line = part + line[len(part) :]
    assert not line.strip()
    assert shown.endswith("\r")


def test_the_steps_of_a_loop_have_no_bars_of_their_own(panel, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    mb.checks.recovery(mb.MarkovModel(panel, **GOMPERTZ), TRUTH, 2)
    assert "Refitting" in sys.stderr.getvalue()
    assert "Fitting" not in sys.stderr.getvalue()
