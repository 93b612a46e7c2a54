"""The GB2 income panel: bracket counts from a GB2 whose log parameters follow AR(1) processes."""

from jsem.gb2 import sampler
from jsem.gb2.distribution import GB2
from jsem.gb2.filtering import particle_filter
from jsem.gb2.front import fit
from jsem.gb2.layout import design
from jsem.gb2.likelihood import maximum_likelihood
from jsem.gb2.model import Panel
from jsem.gb2.probabilistic import GB2Distribution, numpyro_model
from jsem.gb2.separate import fit_tables
from jsem.gb2.simulation import simulate
from jsem.gb2.specification import Model

__all__ = [
    "GB2",
    "GB2Distribution",
    "Model",
    "Panel",
    "design",
    "fit",
    "fit_tables",
    "maximum_likelihood",
    "numpyro_model",
    "particle_filter",
    "sampler",
    "simulate",
]
