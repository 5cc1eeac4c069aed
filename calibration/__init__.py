"""Everything expensive that happens once and ends in a model file.

The names in ``__all__`` are the public API; every submodule is internal.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibration.api import Model, calibrate, decode, evaluate, load_model, save_model

__all__ = ["Model", "calibrate", "decode", "evaluate", "load_model", "save_model"]


def __getattr__(name: str) -> Any:
    # Every command imports this package, and most need none of the libraries behind the API.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from calibration import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
