"""Running PyMC's NUTS or nutpie's on a posterior."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.blocking import DictToArrayBijection
from pymc.initial_point import make_initial_point_fn

from msmbayes._messages import is_number, quoted, require_choice, require_count
from msmbayes._types import Array
from msmbayes.errors import ModelError
from msmbayes.inference.compat import group, inference_data, numba_only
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

    def __call__(self, posterior: Posterior, rng: np.random.Generator) -> Any:
        """Return draws of the model's free variables, and the sampler's statistics."""
        # Only the gradient is worth compiling; everything else runs once a draw at most.
        with numba_only(), _quiet(not self.progressbar), posterior.model() as model:
            gradient = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
            gradient.set_extra_values({})
            # This compiles it once, and not in each chain.
            gradient(DictToArrayBijection.map(model.initial_point()))
            starts = [_finite_start(posterior, rng) for _ in range(self.chains)]
            run = self._pymc if self.name == "pymc" else self._nutpie
            idata = run(model, gradient, starts, int(rng.integers(2**31)))
        # Both samplers catch Ctrl-C, and return what they have.
        if "posterior" not in idata or idata["posterior"].sizes["draw"] < 4:
            raise KeyboardInterrupt
        return idata

    @property
    def _sizes(self) -> dict[str, int]:
        cores = min(self.cores, self.chains)
        return {"draws": self.draws, "tune": self.tune, "chains": self.chains, "cores": cores}

    def _pymc(self, model: Any, gradient: Any, starts: list[dict[str, Array]], seed: int) -> Any:
        steps = itertools.count()

        def stop_if_interrupted(draw: Any, **_: Any) -> None:
            """Pass Ctrl-C on: with chains in turn, PyMC would only go on to the next."""
            if next(steps) != draw.chain * (self.tune + self.draws) + draw.draw_idx:
                raise KeyboardInterrupt

        try:
            return pm.sample(
                **self._sizes,
                step=pm.NUTS(target_accept=self.target_accept, logp_dlogp_func=gradient),
                nuts_sampler="pymc",
                initvals=starts,
                var_names=[variable.name for variable in model.free_RVs],
                random_seed=seed,
                progressbar=self.progressbar,
                compute_convergence_checks=False,
                callback=stop_if_interrupted if self._sizes["cores"] == 1 else None,
            )
        except ValueError as error:
            if "Not enough samples" in str(error):  # Ctrl-C came during warm-up
                raise KeyboardInterrupt from None
            raise

    def _nutpie(self, model: Any, gradient: Any, starts: list[dict[str, Array]], seed: int) -> Any:
        """Hand nutpie the function that PyTensor has cached; its own would compile on every run."""
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        points = [make_initial_point_fn(model=model, overrides=start)(0) for start in starts]
        flat = [DictToArrayBijection.map(point).data for point in points]
        function = gradient._pytensor_function
        # Unlike the function around it, the compiled one can be called from several threads.
        compiled, constants = function.vm.jit_fn, [c.data for c in function.input_storage[1:]]

        def density(point: Array) -> tuple[float, Array]:
            value, slope = compiled(point, *constants)
            return (float(value), slope) if np.isfinite(slope).all() else (np.nan, 0 * point)

        trace = nutpie.sample(
            from_pyfunc(
                len(flat[0]),
                lambda: density,
                lambda *_: lambda point: {"point": point.copy()},
                [np.dtype(float)],
                [flat[0].shape],
                ["point"],
                make_initial_point_fn=lambda number: flat[int(number) % len(flat)].copy(),
            ),
            **self._sizes,
            seed=seed,
            target_accept=self.target_accept,
            save_warmup=False,
            progress_bar=self.progressbar,
        )
        return _as_pymc(model, points[0], trace)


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
    statistics = statistics[
        [
            name
            for name, values in statistics.items()
            if values.ndim == 2 and values.dtype.kind in "biuf"
        ]
    ]
    renamed = statistics.rename({a: b for a, b in _STATISTICS.items() if a in statistics})
    return inference_data({"posterior": posterior, "sample_stats": renamed})


@contextmanager
def _quiet(wanted: bool) -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR if wanted else level)
    try:
        yield
    finally:
        logger.setLevel(level)


def _finite_start(posterior: Posterior, rng: np.random.Generator) -> dict[str, Array]:
    """Scatter a chain's start about the mode, but not onto a cliff that the normal overlooks."""
    mode = posterior.mode
    for _ in range(20):
        point = posterior.start(rng)
        if (
            mode.objective.evaluate(posterior.draws(point)[0]).value
            > mode.at.value - 2 * len(mode.z) - 10
        ):
            return point
    return posterior.start()
