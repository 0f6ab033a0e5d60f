"""Result tables in, matplotlib figures out. Nothing here simulates, and no global setting changes."""

from dcips_jax.plots.comparison import coverage, relative_mse
from dcips_jax.plots.decision import lift
from dcips_jax.plots.decomposing import decomposition
from dcips_jax.plots.distributions import error_cdf
from dcips_jax.plots.results import result
from dcips_jax.plots.sweeps import error_maps, estimates, mse

__all__ = ["coverage", "decomposition", "error_cdf", "error_maps", "estimates", "lift", "mse", "relative_mse", "result"]
