"""Running PyMC's NUTS or nutpie's on a posterior."""

import itertools
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.random import Generator
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import make_initial_point_fn

from msmbayes._messages import is_number, quoted, require_choice, require_count
from msmbayes._progress import bar
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.compat import arviz_defaults, group, inference_data, numba_only
from msmbayes.inference.pymc_model import Posterior

# nutpie's names for what ArviZ and PyMC call otherwise.
_STATISTICS = {"depth": "tree_depth", "logp": "lp", "mean_tree_accept": "acceptance_rate"}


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

    def __call__(self, posterior: Posterior, rng: Generator) -> Any:
        """Return draws of the model's free variables, and the sampler's statistics."""
        # Only the gradient is worth compiling; everything else runs once a draw at most.
        with numba_only(), arviz_defaults(), _quiet(), posterior.model() as model:
            gradient = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
            gradient.set_extra_values({})
            # This compiles it once, and not in each chain.
            gradient(DictToArrayBijection.map(model.initial_point()))
            run = self._pymc if self.name == "pymc" else self._nutpie
            total = self.chains * (self.tune + self.draws)
            with bar("Sampling", self.progressbar, total=total, unit=" draws", delay=0) as counter:
                idata = run(posterior, model, gradient, rng, counter)
        # Both samplers catch Ctrl-C, and return what they have.
        if "posterior" not in idata or idata["posterior"].sizes["draw"] < 4:
            raise KeyboardInterrupt
        return idata

    @property
    def _sizes(self) -> dict[str, int]:
        cores = min(self.cores, self.chains)
        return {"draws": self.draws, "tune": self.tune, "chains": self.chains, "cores": cores}

    def _pymc(
        self, posterior: Posterior, model: Any, gradient: Any, rng: Generator, counter: Any
    ) -> Any:
        steps, in_turn = itertools.count(), self._sizes["cores"] == 1

        def after_each(draw: Any, **_: Any) -> None:
            counter.update()
            # Pass Ctrl-C on: with chains in turn, PyMC would only go on to the next.
            if in_turn and next(steps) != draw.chain * (self.tune + self.draws) + draw.draw_idx:
                raise KeyboardInterrupt

        try:
            return pm.sample(
                **self._sizes,
                step=pm.NUTS(target_accept=self.target_accept, logp_dlogp_func=gradient),
                nuts_sampler="pymc",
                initvals=[_finite_start(posterior, rng) for _ in range(self.chains)],
                var_names=[variable.name for variable in model.free_RVs],
                random_seed=int(rng.integers(2**31)),
                progressbar=False,
                compute_convergence_checks=False,
                callback=after_each,
            )
        except ValueError as error:
            if "Not enough samples" in str(error):  # Ctrl-C came during warm-up
                raise KeyboardInterrupt from None
            raise

    def _nutpie(
        self, posterior: Posterior, model: Any, gradient: Any, rng: Generator, counter: Any
    ) -> Any:
        """Hand nutpie the function that PyTensor has cached; its own would compile on every run."""
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        layout, lock = model.initial_point(), threading.Lock()
        size = sum(value.size for value in layout.values())
        function = gradient._pytensor_function  # noqa: SLF001 (PyMC has no public name for it)
        # Unlike the function around it, the compiled one can be called from several threads.
        compiled, constants = function.vm.jit_fn, [c.data for c in function.input_storage[1:]]

        def density(point: Array) -> tuple[float, Array]:
            value, slope = compiled(point, *constants)
            return (float(value), slope) if np.isfinite(slope).all() else (np.nan, 0 * point)

        def start(seed: int) -> Array:
            """Scatter a chain by the random seed that nutpie gives it, on the chain's thread."""
            with lock:
                values = _finite_start(posterior, np.random.default_rng(seed))
                point = make_initial_point_fn(model=model, overrides=values)(0)
            return DictToArrayBijection.map(point).data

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
        return _as_pymc(model, layout, trace)


def _as_pymc(model: Any, point: dict[str, Array], trace: Any) -> Any:
    """Split nutpie's draws of one unconstrained vector into the model's variables."""
    drawn = group(trace, "posterior").dropna("draw")["point"]  # an interruption leaves gaps
    ends, variables = np.cumsum([value.size for value in point.values()]), {}
    for variable, values in zip(model.free_RVs, np.split(drawn.values, ends[:-1], -1), strict=True):
        if (transform := model.rvs_to_transforms[variable]) is not None:
            values = transform.backward(values, *variable.owner.inputs).eval()
        dims = ("chain", "draw", f"{variable.name}_dim_0")[: 2 + variable.ndim]
        variables[variable.name] = dims, values.reshape(values.shape[: len(dims)])
    posterior = xr.Dataset(variables, {n: drawn[n] for n in ("chain", "draw")})
    statistics = group(trace, "sample_stats").sel(draw=drawn["draw"])
    plain = [name for name, v in statistics.items() if v.ndim == 2 and v.dtype.kind in "biuf"]
    renamed = statistics[plain].rename({a: b for a, b in _STATISTICS.items() if a in plain})
    return inference_data({"posterior": posterior, "sample_stats": renamed})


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


def _finite_start(posterior: Posterior, rng: Generator) -> dict[str, Array]:
    """Scatter a chain's start about the mode, but not onto a cliff that the normal misses."""
    mode = posterior.mode
    for spread in np.append(np.ones(20), 0.5 ** np.arange(1, 11)):
        point = posterior.start(rng, spread)
        value = mode.objective.evaluate(posterior.draws(point)[0]).value
        if value > mode.at.value - 2 * len(mode.z) - 10:
            break
    return point
