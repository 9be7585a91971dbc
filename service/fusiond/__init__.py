"""Several unreliable sensors in, one estimate with an honest error bar out.

The names here are the whole Python API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fusiond.errors import InputError

if TYPE_CHECKING:
    from fusiond.api import Fuser
    from fusiond.engine.design import Design
    from fusiond.records import Estimate
    from fusiond.replay.calibration.frames import calibrate
    from fusiond.replay.frames import fuse

__all__ = ["Design", "Estimate", "Fuser", "InputError", "calibrate", "fuse"]

_HOMES = {"Design": "engine.design", "Estimate": "records", "Fuser": "api", "fuse": "replay.frames"}
_HOMES["calibrate"] = "replay.calibration.frames"


def __getattr__(name: str) -> Any:
    # The command line imports this package, and its help must not wait for numpy.
    if name not in _HOMES:
        raise AttributeError(f"module 'fusiond' has no attribute {name!r}")
    return getattr(import_module(f"fusiond.{_HOMES[name]}"), name)
