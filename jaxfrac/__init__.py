"""Fractional integration at any set of frequencies, in JAX.

Names load on first use, so that the command line can answer `--help` without starting JAX.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from jaxfrac import plots as plots
    from jaxfrac.exports import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "plots":
            return importlib.import_module("jaxfrac.plots")
        if name == "__all__" or not name.startswith("_"):
            exports = vars(importlib.import_module("jaxfrac.exports"))
            public = {key: value for key, value in exports.items() if not key.startswith("_")}
            globals().update(public, __all__=list(public))
        if name not in globals():
            raise AttributeError(f"module 'jaxfrac' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
