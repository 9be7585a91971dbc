"""Configurations that ship with the package. `fusiond demo NAME` runs one."""

from pathlib import Path

from fusiond.errors import InputError

__all__ = ["DEFAULT", "names", "path"]

DEFAULT = "rover"
_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.yaml"))


def path(name: str) -> Path:
    if name not in names():
        raise InputError(f"there is no example {name!r}; choose one of {', '.join(names())}")
    return _FOLDER / f"{name}.yaml"
