"""Derivative-free optimization of constrained, mixed-integer, black-box problems in JAX."""

# The names are in `public.py`. It is imported on first use, so that `gpso -v` needs no JAX.

import importlib
from typing import TYPE_CHECKING, Any

from gpso_jax.version import __version__ as __version__

if TYPE_CHECKING:
    from gpso_jax.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # A plain `minimize` needs none of these four, and starts sooner without them.
        if name in ("report", "suites", "testing"):
            return importlib.import_module(f"{__name__}.{name}")
        if name == "read_nl":
            return importlib.import_module(f"{__name__}.algebraic.nl").read_nl
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module(f"{__name__}.public")
            if name == "__all__" or name in public.__all__:
                globals()[name] = getattr(public, name)
        if name not in globals():  # Subpackages are there once they are imported.
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
