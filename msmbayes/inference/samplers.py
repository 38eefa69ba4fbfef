"""Running PyMC's NUTS or nutpie's on a posterior."""

import itertools
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator
from pymc.blocking import DictToArrayBijection
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from msmbayes._messages import is_number, quoted, require_choice, require_count
from msmbayes._progress import bar
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.compat import arviz_defaults, group, numba_only
from msmbayes.inference.posterior import Posterior
from msmbayes.inference.pymc_model import VARIABLE, pymc_model
from msmbayes.kernels.linking import by_address

# nutpie's names for what ArviZ and PyMC call otherwise.
_STATISTICS = {"depth": "tree_depth", "logp": "lp", "mean_tree_accept": "acceptance_rate"}
# How many draws of warm-up the unit variances of the standardised variables are worth.
_TRUST = 60
_MEMORY = 64
# Linking goes by a name, which all of PyTensor's functions share.
_LINKING = threading.Lock()


class Chains(NamedTuple):
    """Draws of the standardised variables, as (chain, draw, variable), and the statistics."""

    draws: Array
    statistics: xr.Dataset

    def followed_by(self, more: "Chains") -> "Chains":
        """Append the draws of another run, chain by chain."""
        draws = np.concatenate([self.draws, more.draws], axis=1)
        joined = xr.concat([self.statistics, more.statistics], "draw")
        return Chains(draws, joined.assign_coords(draw=np.arange(draws.shape[1])))


class _Remembering:
    """A function that keeps its last results, since PyMC asks again for each draw's."""

    def __init__(self, function: Any) -> None:
        self.function, self._known = function, dict[bytes, Any]()

    def __call__(self, point: Array) -> Any:
        if (key := point.tobytes()) not in self._known:
            self._known[key] = self.function(point)
            if len(self._known) > _MEMORY:
                del self._known[next(iter(self._known))]
        return self._known[key]


class Compiled:
    """A posterior with its PyMC model and its gradient, which every run shares."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self._unlocked: Any = None
        # Only the gradient is worth compiling; everything else runs once a draw at most.
        with numba_only(), pymc_model(posterior) as self.model:
            self.point = {VARIABLE: np.zeros(posterior.standard.size)}
            options = {"ravel_inputs": True, "initial_point": self.point, "mode": "NUMBA"}
            self.gradient = self.model.logp_dlogp_function(**options)
            self.gradient.set_extra_values({})
            self.gradient(DictToArrayBijection.map(self.point))  # once, and not in each chain
        self._function = self.gradient._pytensor_function  # noqa: SLF001 (it has no public name)
        self.gradient._pytensor_function = _Remembering(self._function)  # noqa: SLF001

    def for_threads(self, several: bool) -> Callable[[Array], tuple[Array, Array]]:
        """Return the bare function, which threads can share; for several, free of Python's lock."""
        function = self._function
        compiled, constants = function.vm.jit_fn, [c.data for c in function.input_storage[1:]]
        if not several:
            return lambda point: compiled(point, *constants)
        if self._unlocked is None:
            arguments = self.point[VARIABLE], *constants
            with _LINKING:
                # PyTensor's function takes its arguments as one tuple, if it is cached on disk.
                packed = len(kinds := compiled.signatures[0]) == 1
                call = by_address(compiled, kinds)
                unpacked = (lambda *given: call((given,))) if packed else lambda *given: call(given)
                self._unlocked = numba.njit(nogil=True)(unpacked)
                self._unlocked(*arguments)
        return lambda point: self._unlocked(point, *constants)


@dataclass(frozen=True)
class Sampler:
    """A sampler with its settings."""

    name: str
    draws: int
    tune: int
    chains: int
    cores: int
    target_accept: float
    progressbar: bool

    def __post_init__(self) -> None:
        require_choice("sampler", self.name, ["pymc", "nutpie"])
        for name, least in ("draws", 4), ("tune", 0), ("chains", 1), ("cores", 1):
            require_count(name, getattr(self, name), least)
        if not is_number(self.target_accept) or not 0 < self.target_accept < 1:
            raise ModelError(
                f"target_accept must lie between 0 and 1, not {quoted(self.target_accept)}."
            )
        if self.name == "nutpie" and find_spec("nutpie") is None:
            raise ModelError(
                "sampler='nutpie' needs nutpie. Install msmbayes with its extra [nutpie]."
            )
        if self.name == "nutpie":
            require_count("With nutpie, tune", self.tune, 10)

    def __call__(self, compiled: Compiled, rng: Generator, title: str = "Sampling") -> Chains:
        """Run the chains, each from a start of its own."""
        run = self._pymc if self.name == "pymc" else self._nutpie
        total = self.chains * (self.tune + self.draws)
        counter = bar(title, self.progressbar, total=total, unit=" draws", delay=0)
        with numba_only(), arviz_defaults(), _quiet(), compiled.model, counter:
            found = run(compiled, rng, counter)
        # Both samplers catch Ctrl-C, and return what they have.
        if found.draws.shape[1] < 4:
            raise KeyboardInterrupt
        return found

    @property
    def _sizes(self) -> dict[str, int]:
        cores = min(self.cores, self.chains)
        return {"draws": self.draws, "tune": self.tune, "chains": self.chains, "cores": cores}

    def _pymc(self, compiled: Compiled, rng: Generator, counter: Any) -> Chains:
        steps, in_turn = itertools.count(), self._sizes["cores"] == 1

        def after_each(draw: Any, **_: Any) -> None:
            counter.update()
            # Pass Ctrl-C on: with chains in turn, PyMC would only go on to the next.
            if in_turn and next(steps) != draw.chain * (self.tune + self.draws) + draw.draw_idx:
                raise KeyboardInterrupt

        zeros = compiled.point[VARIABLE]
        # One window, which never forgets the curvature at the mode.
        options = {"adaptation_window": 10**9, "discard_window": 10, "early_update": True}
        step = pm.NUTS(
            target_accept=self.target_accept,
            step_scale=1.0,
            potential=QuadPotentialDiagAdapt(len(zeros), zeros, zeros + 1, _TRUST, **options),
            logp_dlogp_func=compiled.gradient,
            initial_point=compiled.point,
        )
        try:
            idata = pm.sample(
                **self._sizes,
                step=step,
                nuts_sampler="pymc",
                initvals=[{VARIABLE: compiled.posterior.start(rng)} for _ in range(self.chains)],
                var_names=[VARIABLE],
                random_seed=int(rng.integers(2**31)),
                progressbar=False,
                compute_convergence_checks=False,
                callback=after_each,
            )
        except ValueError as error:
            if "Not enough samples" in str(error):  # Ctrl-C came during warm-up
                raise KeyboardInterrupt from None
            raise
        if "posterior" not in idata:
            raise KeyboardInterrupt
        return Chains(idata["posterior"][VARIABLE].values, group(idata, "sample_stats"))

    def _nutpie(self, compiled: Compiled, rng: Generator, counter: Any) -> Chains:
        """Hand nutpie the function that PyTensor has cached; its own would compile on every run."""
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        function, lock = compiled.for_threads(self._sizes["cores"] > 1), threading.Lock()
        size = compiled.posterior.standard.size

        def density(point: Array) -> tuple[float, Array]:
            value, slope = function(point)
            return (float(value), slope) if np.isfinite(slope).all() else (np.nan, 0 * point)

        def start(seed: int) -> Array:
            """Scatter a chain by the random seed that nutpie gives it, on the chain's thread."""
            with lock:
                return compiled.posterior.start(np.random.default_rng(seed))

        def keep(point: Array) -> dict[str, Array]:
            counter.update()
            return {"point": point.copy()}

        trace = nutpie.sample(
            from_pyfunc(
                size,
                lambda: density,
                lambda *_: keep,
                [np.dtype(float)],
                [(size,)],
                ["point"],
                make_initial_point_fn=start,
            ),
            **self._sizes,
            seed=int(rng.integers(2**31)),
            target_accept=self.target_accept,
            save_warmup=False,
            progress_bar=False,
        )
        drawn = group(trace, "posterior").dropna("draw")["point"]  # an interruption leaves gaps
        statistics = group(trace, "sample_stats").sel(draw=drawn["draw"])
        plain = [name for name, v in statistics.items() if v.ndim == 2 and v.dtype.kind in "biuf"]
        renamed = statistics[plain].rename({a: b for a, b in _STATISTICS.items() if a in plain})
        return Chains(drawn.values, renamed)


@contextmanager
def _quiet() -> Iterator[None]:
    """Hide PyMC's running commentary, which names variables that users never see."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
