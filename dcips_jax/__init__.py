"""Double-clipped off-policy evaluation in JAX.

The public interface is `__all__` here and in `dcips_jax.plots`; every other module is internal. Names load
on first use, so importing the package is quick and changes no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dcips_jax import plots
    from dcips_jax.environments import Classification, Environment, LinearBandit, Ranking, Slate
    from dcips_jax.errors import InputError
    from dcips_jax.estimators.auto import auto_estimate
    from dcips_jax.estimators.clipping import cips, dcips, ips
    from dcips_jax.estimators.selection import select_constants
    from dcips_jax.estimators.soft import soft_clip, soft_dcips
    from dcips_jax.evaluation.report import Evaluation, evaluate
    from dcips_jax.studies.compare import compare
    from dcips_jax.studies.population import population_moments
    from dcips_jax.studies.results import Result, load
    from dcips_jax.studies.search import search
    from dcips_jax.studies.sweep import sweep

__version__ = "0.1.0"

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
    "evaluate",
    "ips",
    "load",
    "plots",
    "population_moments",
    "search",
    "select_constants",
    "soft_clip",
    "soft_dcips",
    "sweep",
]

_HOMES = {
    "environments": ("Classification", "Environment", "LinearBandit", "Ranking", "Slate"),
    "errors": ("InputError",),
    "estimators.auto": ("auto_estimate",),
    "estimators.clipping": ("cips", "dcips", "ips"),
    "estimators.selection": ("select_constants",),
    "estimators.soft": ("soft_clip", "soft_dcips"),
    "evaluation.report": ("Evaluation", "evaluate"),
    "studies.compare": ("compare",),
    "studies.population": ("population_moments",),
    "studies.results": ("Result", "load"),
    "studies.search": ("search",),
    "studies.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(f"{__name__}.plots")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
