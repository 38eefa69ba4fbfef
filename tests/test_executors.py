"""Work on an executor gives the results of a serial run, and fails clearly."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import msmbayes as mb
from msmbayes._tasks import collected_warnings, packed, run_tasks


class Recording(Executor):
    """Runs the first few submissions at once, through pickle, and leaves the rest waiting."""

    _max_workers = 2

    def __init__(self, most=10**6):
        self.most, self.sizes, self.futures = most, [], []

    def submit(self, *call):
        sent, future = pickle.dumps(call), Future()
        self.sizes.append(len(sent))
        self.futures.append(future)
        if len(self.futures) <= self.most:
            function, *arguments = pickle.loads(sent)
            try:
                future.set_result(function(*arguments))
            except BaseException as error:
                future.set_exception(error)
        return future


@pytest.fixture(scope="module")
def rich_fit(panel):
    """A fit whose formulas have all kinds of state to carry."""
    hazards = {
        "well->ill": "pspline(age, k=5) + C(region, contr.sum) + center(score)",
        "well->dead": "weibull(age, origin=50) + np.exp(x)",
        "ill->well": "piecewise(age, cuts=[75]) + poly(score, 2)",
        "ill->dead": "bs(score, df=3) + age:x",
    }
    return mb.MarkovModel(panel, hazards).fit(smoothing=10)


def same_bootstrap(fit, executor, **options):
    serial, other = (fit.bootstrap(8, executor=e, **options) for e in (None, executor))
    pd.testing.assert_frame_equal(other.refits, serial.refits, check_exact=True)
    assert repr(other) == repr(serial)


def test_threads_match_and_leave_the_process_as_it_was(rich_fit):
    before = list(warnings.filters), warnings.showwarning, threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        same_bootstrap(rich_fit, pool, studentised=True)
    assert (warnings.filters, warnings.showwarning, threadpool_info()) == before


def test_spawned_processes_match_and_a_dead_one_is_explained(rich_fit):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        same_bootstrap(rich_fit, pool)
        with pytest.raises(mb.MsmBayesError, match="BrokenProcessPool.*Start a new one"):
            run_tasks(os._exit, [1], pool, "", False)
        with pytest.raises(mb.MsmBayesError, match="Start a new one"):
            rich_fit.bootstrap(4, executor=pool)


@pytest.mark.parametrize("left_censoring", ["integrate", "impute"])
@pytest.mark.filterwarnings("ignore::msmbayes.FitWarning")
def test_semi_markov_fits_can_be_sent(left_censoring):
    fit = mb.SemiMarkovModel(
        mb.datasets.stroke_like(400, random_seed=1),
        {"1->2, 1->3, 2->3": "age", "2->3": "duration"},
        healthy_at=40,
        left_censoring=left_censoring,
    ).fit()
    same_bootstrap(fit, Recording())


def test_dask_matches(rich_fit, client):
    same_bootstrap(rich_fit, client)
    same_bootstrap(rich_fit, client.get_executor(), strata="state")


def test_dask_survives_the_loss_of_a_worker(fit, client, tmp_path, monkeypatch):
    def with_a_crash(task, seeds, *rest):
        def crashing(seed):
            if seed.spawn_key == (5,) and not (tmp_path / "crashed").exists():
                (tmp_path / "crashed").touch()
                os._exit(1)
            return task(seed)

        return run_tasks(crashing, seeds, *rest)

    serial = fit.bootstrap(30)
    monkeypatch.setattr(sys.modules[mb.ScoringFit.__module__], "run_tasks", with_a_crash)
    other = fit.bootstrap(30, executor=client)
    assert (tmp_path / "crashed").exists()
    pd.testing.assert_frame_equal(other.refits, serial.refits, check_exact=True)


def test_a_closed_client_is_explained(fit, client):
    other = type(client)(client.scheduler.address, set_as_default=False)
    other.close()
    with pytest.raises(mb.MsmBayesError, match="client is closed"):
        fit.bootstrap(4, executor=other)


def test_dask_is_not_imported():
    code = "import sys, msmbayes; print({'dask', 'distributed'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_tiny_tasks_go_in_batches():
    pool = Recording()
    assert run_tasks(lambda i: -i, range(1000), pool, "", False) == [-i for i in range(1000)]
    assert len(pool.sizes) < 30


def test_caches_are_not_sent(rich_fit):
    likelihood = rich_fit._fitted.likelihood
    sent = pickle.loads(packed(likelihood))
    assert likelihood._totals.kept
    assert not sent._totals.kept
    assert len(packed(likelihood)) < len(pickle.dumps(likelihood))
    assert sent.evaluate(rich_fit._fitted.result.coefficients).value == rich_fit.loglik


def test_an_interrupt_cancels_what_is_waiting():
    def interrupted(_):
        raise KeyboardInterrupt

    pool = Recording(most=1)
    with pytest.raises(KeyboardInterrupt):
        run_tasks(interrupted, range(1000), pool, "", False)
    assert [future.cancelled() for future in pool.futures] == [False, True, True, True]


def test_a_pool_that_is_shut_down_midway_is_explained():
    pool, submitted = ThreadPoolExecutor(1), threading.Event()

    def shut_down(_):
        submitted.wait(0.1)
        pool.shutdown(wait=False, cancel_futures=True)

    with pytest.raises(mb.MsmBayesError, match="executor stopped"):
        run_tasks(shut_down, range(10), pool, "", False)


def test_each_thread_collects_its_own_warnings():
    together = threading.Barrier(3)

    def task(i):
        with collected_warnings() as messages:
            together.wait(30)
            warnings.warn(f"task {i}", mb.FitWarning, stacklevel=1)
            together.wait(30)
        return messages

    with ThreadPoolExecutor(3) as pool:
        assert run_tasks(task, range(6), pool, "", False) == [[f"task {i}"] for i in range(6)]


def test_bad_executors_and_tasks_are_refused(fit):
    for executor in 4, "dask", ProcessPoolExecutor:
        with pytest.raises(mb.ModelError, match="ProcessPoolExecutor\\(4\\), or a Dask client"):
            fit.bootstrap(4, executor=executor)
    lock = threading.Lock()
    with pytest.raises(mb.ModelError, match="cannot be sent.*ThreadPoolExecutor"):
        run_tasks(lambda _: lock.locked(), [1], Recording(), "", False)
    with pytest.raises(ZeroDivisionError):  # a task's own error comes back as it is
        run_tasks(lambda i: 1 / i, [0], Recording(), "", False)
