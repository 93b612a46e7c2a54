"""Monte Carlo studies of linear systems: designs, simulation and summaries."""

from jsem.study.simulate import Population, draw_sample

__all__ = ["Population", "draw_sample"]
