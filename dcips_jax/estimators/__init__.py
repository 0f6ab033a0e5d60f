"""Every built-in estimator, by its name, as a pure function for `jit`, `vmap` and `grad`.

Most take `(rewards, weights)`. Those that need a reward model or the policies take a `Log`. Their constants are
keywords, and one that is left out has the value that `evaluate` gives it.

>>> import dcips_jax as dc
>>> round(float(dc.estimators.capped_snips([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=2)), 3)
0.784

The modules in here are internal, and `catalog` declares every estimator. In them a log has positions, a round's term is
the sum over them, and a bandit has one. In the formulas, w is a weight, r a reward, and n the number of rounds.
"""

import importlib.util
from typing import Any


def __getattr__(name: str) -> Any:  # noqa: ANN401 - It is a function, or the list of their names.
    """The functions load on first use, since the command reads `parameters` before it imports JAX."""
    is_probe = name.startswith("_") and name != "__all__"
    if not is_probe and importlib.util.find_spec(f"{__name__}.{name}") is None:
        from dcips_jax.estimators.pure import FUNCTIONS

        if name == "__all__":
            return list(FUNCTIONS)
        if name in FUNCTIONS:
            return FUNCTIONS[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __getattr__("__all__")
