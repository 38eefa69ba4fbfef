"""Example data, all of them simulated."""

from msmbayes.datasets.ageing import ageing_like
from msmbayes.datasets.elsa import elsa_like
from msmbayes.datasets.retinopathy import retinopathy_like
from msmbayes.datasets.stroke import stroke_like

__all__ = ["ageing_like", "elsa_like", "retinopathy_like", "stroke_like"]
