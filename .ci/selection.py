"""A pytest plugin that finds the tests whose outcome can differ between the supported Pythons.

A run of all the tests with ``--record-selection=FILE``, on Python 3.12 or later, lists those in
which any code of PyMC's family or for starting processes ran, in the test or in one of its
fixtures. ``--use-selection=FILE`` runs only those. Nobody keeps the list, so it cannot go stale.
"""

import re
import sys
from collections.abc import Generator, Iterator
from pathlib import Path
from types import CodeType
from typing import Any

import pytest

# Matched against the file and the name of each function that is called.
WATCHED = re.compile(
    r"/site-packages/(pymc|pytensor|arviz\w*|nutpie|cloudpickle|distributed)/"
    r"|/python[\d.]+/(subprocess\.py:run$|multiprocessing/popen)"
    r"|/msmbayes/.*compat\.py"
    r"|/tests/kernels/"  # each PyMC brings its own numba
)
TOOL = 4  # a slot of sys.monitoring that no debugger, profiler or test library takes


class Recorder:
    """Appends to a file the tests that run watched code. Workers of xdist share the file."""

    def __init__(self, path: Path) -> None:
        self.path, self.calls = path, 0
        self.fixtures: set[tuple[str, str]] = set()  # by the node that shares each, and its name
        sys.monitoring.use_tool_id(TOOL, "selection")
        sys.monitoring.register_callback(TOOL, sys.monitoring.events.PY_START, self._started)
        sys.monitoring.set_events(TOOL, sys.monitoring.events.PY_START)

    def _started(self, code: CodeType, offset: int) -> Any:
        self.calls += bool(WATCHED.search(f"{code.co_filename}:{code.co_name}"))
        return sys.monitoring.DISABLE  # until the next restart, so watching costs next to nothing

    def _restart(self) -> int:
        sys.monitoring.restart_events()
        return self.calls

    def pytest_unconfigure(self) -> None:
        """Stop watching, before the interpreter takes this module apart."""
        sys.monitoring.set_events(TOOL, 0)

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef: Any, request: Any) -> Generator[None, Any, Any]:
        """Note a shared fixture that runs watched code, since later tests will only reuse it."""
        if request.scope == "function":
            return (yield)
        before = self._restart()
        value = yield
        if self.calls > before:
            self.fixtures.add((request.node.nodeid, fixturedef.argname))
        return value

    @pytest.fixture(autouse=True)
    def _record(self, request: pytest.FixtureRequest) -> Iterator[None]:
        before, test = self._restart(), request.node.nodeid
        yield
        shared = {name for node, name in self.fixtures if test.startswith(node)}
        if self.calls > before or shared.intersection(request.fixturenames):
            with self.path.open("a", encoding="utf-8") as file:
                file.write(test + "\n")


def pytest_addoption(parser: pytest.Parser) -> None:
    """Declare the two options."""
    parser.addoption("--record-selection", type=Path, help="list the tests that can differ")
    parser.addoption("--use-selection", type=Path, help="run only the tests in this list")


def pytest_configure(config: pytest.Config) -> None:
    """Start recording, if that is asked for."""
    if path := config.getoption("--record-selection"):
        config.pluginmanager.register(Recorder(path))


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Keep the listed tests, all of which must be there."""
    if path := config.getoption("--use-selection"):
        wanted = set(path.read_text("utf-8").splitlines())
        if absent := wanted - {item.nodeid for item in items}:
            raise pytest.UsageError(f"These tests have other names here: {sorted(absent)}")
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid not in wanted])
        items[:] = [item for item in items if item.nodeid in wanted]
