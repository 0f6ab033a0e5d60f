"""Double-clipped off-policy evaluation in JAX.

The public interface is `__all__` here, in `dcips_jax.estimators` and in `dcips_jax.plots`; every other module is
internal. `__init__.pyi` lists the names. They load on first use, so importing the package is quick and changes no JAX
setting.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
