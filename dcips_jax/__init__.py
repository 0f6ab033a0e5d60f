"""Double-clipped off-policy evaluation in JAX.

The public interface is `__all__` here and in `dcips_jax.plots`; every other module is internal. Names load
on first use, so importing the package is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcips_jax import plots
    from dcips_jax.environments import Classification, Environment, LinearBandit, Ranking, Slate
    from dcips_jax.environments.streams import simulate
    from dcips_jax.errors import InputError
    from dcips_jax.estimators.auto import auto_estimate
    from dcips_jax.estimators.clipping import cips, dcips, dcips_grid, ips
    from dcips_jax.estimators.selection import select_constants
    from dcips_jax.estimators.soft import soft_clip, soft_dcips
    from dcips_jax.evaluation.evaluate import evaluate
    from dcips_jax.evaluation.result import Evaluation
    from dcips_jax.studies.compare import compare
    from dcips_jax.studies.loading import load
    from dcips_jax.studies.population import population_moments
    from dcips_jax.studies.results import Result
    from dcips_jax.studies.search import search
    from dcips_jax.studies.sweep import sweep
    from dcips_jax.studies.tune import tune
    from dcips_jax.theory.moments import dcips_moments

__version__ = "0.2.0"

__all__ = [
    "Classification",
    "Environment",
    "Evaluation",
    "InputError",
    "LinearBandit",
    "Ranking",
    "Result",
    "Slate",
    "auto_estimate",
    "cips",
    "compare",
    "dcips",
    "dcips_grid",
    "dcips_moments",
    "evaluate",
    "ips",
    "load",
    "plots",
    "population_moments",
    "search",
    "select_constants",
    "simulate",
    "soft_clip",
    "soft_dcips",
    "sweep",
    "tune",
]

_HOMES = {
    "environments": ("Classification", "Environment", "LinearBandit", "Ranking", "Slate"),
    "environments.streams": ("simulate",),
    "errors": ("InputError",),
    "estimators.auto": ("auto_estimate",),
    "estimators.clipping": ("cips", "dcips", "dcips_grid", "ips"),
    "estimators.selection": ("select_constants",),
    "estimators.soft": ("soft_clip", "soft_dcips"),
    "evaluation.evaluate": ("evaluate",),
    "evaluation.result": ("Evaluation",),
    "studies.compare": ("compare",),
    "studies.population": ("population_moments",),
    "studies.loading": ("load",),
    "studies.results": ("Result",),
    "studies.search": ("search",),
    "studies.sweep": ("sweep",),
    "studies.tune": ("tune",),
    "theory.moments": ("dcips_moments",),
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(f"{__name__}.plots")
    for module, names in _HOMES.items():
        if name in names:
            if module.startswith("studies."):
                importlib.import_module(f"{__name__}.studies.replaying")  # Lets a study have kind = "log".
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
