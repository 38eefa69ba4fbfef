import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings
from studies import CONSTANT, GOMPERTZ, TRUTH, panel_of, study

import msmbayes as mb
from msmbayes.terms.bases import BASES

matplotlib.use("Agg")
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def forget_terms():
    """Undo the registration of any new term, by a test or by a page of the manual."""
    known = dict(BASES)
    yield
    BASES.clear()
    BASES.update(known)


@pytest.fixture(scope="session")
def _frame():
    return study(600, TRUTH, seed=1)


@pytest.fixture
def frame(_frame):
    """Simulated illness-death data with recovery, Gompertz hazards and dated deaths."""
    return _frame.copy()


@pytest.fixture(scope="session")
def panel(_frame):
    return panel_of(_frame)


@pytest.fixture(scope="session")
def constant_fit(panel):
    return mb.MarkovModel(panel, CONSTANT).fit()


@pytest.fixture(scope="session")
def fit(panel):
    """A fit of the true model."""
    return mb.MarkovModel(panel, **GOMPERTZ).fit()


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client
