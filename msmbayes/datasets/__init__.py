"""Example data, all of them simulated."""

from msmbayes.datasets.elsa import elsa_like
from msmbayes.datasets.illness_death import ageing_like, stroke_like
from msmbayes.datasets.register import register_like
from msmbayes.datasets.retinopathy import retinopathy_like

__all__ = ["ageing_like", "elsa_like", "register_like", "retinopathy_like", "stroke_like"]
