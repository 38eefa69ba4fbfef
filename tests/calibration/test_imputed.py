"""Pooled intervals cover the truth."""

import pytest
from imputed import pooled_coverage


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::msmbayes.MsmBayesWarning")
def test_pooled_intervals_cover():
    assert pooled_coverage(1000, 5)["coverage"].between(0.93, 0.97).all()
