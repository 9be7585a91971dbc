"""The schema's complaints, in words that say what to do."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from fusiond.config.values import shown
from fusiond.errors import ConfigError, Key

_SECRET_SECTIONS = ("broker", "embedded", "home_assistant")
_EXPECTED = {
    "model_type": "a map of keys",
    "dict_type": "a map of keys",
    "list_type": "a list",
    "tuple_type": "a list of two numbers",
    "string_type": "text",
    "path_type": "a path",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


def explain(error: ValidationError, root: type[BaseModel]) -> ConfigError:
    """The one mistake to mend first."""
    # A misspelt key also leaves a required one missing, and a newer version explains any other mistake.
    first = min(error.errors(), key=lambda e: (e["loc"] != ("version",), e["type"] != "extra_forbidden"))
    key: Key = tuple(step for step in first["loc"] if step != "[key]")
    if first["type"] == "extra_forbidden":
        return _unknown_key(key, first["input"], root)
    return ConfigError(key, _reason(first, secret=bool(key) and key[0] in _SECRET_SECTIONS))


def _reason(error: ErrorDetails, secret: bool) -> str:
    kind, context = error["type"], error.get("ctx", {})
    found = "" if secret else f", not {shown(error['input'])}"
    if kind == "value_error":
        return str(context["error"])
    if kind == "missing":
        return "is required"
    if kind in ("too_short", "string_too_short") and not error["input"]:
        return "is empty"
    if kind == "literal_error":
        return "must be " + str(context["expected"]).replace("'", "") + found
    if kind in _EXPECTED:
        return f"must be {_EXPECTED[kind]}{found}"
    for bound, words in _BOUNDS.items():
        if bound in context:
            return f"must be {words} {float(context[bound]):g}{found}"
    return "is not valid: " + error["msg"][0].lower() + error["msg"][1:]


def _unknown_key(key: Key, value: object, root: type[BaseModel]) -> ConfigError:
    known = _keys_at(key[:-1], root)
    word = str(key[-1])
    close = get_close_matches(word[:60].lower().strip(), known, 1)
    hint = f"did you mean `{close[0]}`?" if close else f"the keys here are {', '.join(known)}"
    # A stray comma or colon makes a key out of part of a password.
    if (key[0] in _SECRET_SECTIONS and (value is None or not word.isidentifier())) or "@" in word:
        return ConfigError(key[:-1], f"has an unknown key; quote values with punctuation in them; {hint}")
    if value is None and word.isdigit():
        hint = "if it is the end of a number, write a decimal point, not a comma"
    return ConfigError(key, f"is an unknown key; {hint}")


def _sections(annotation: Any) -> Iterable[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)


def _is_map(annotation: Any) -> bool:
    """From names to sections."""
    return get_origin(annotation) is dict or any(map(_is_map, get_args(annotation)))


def _keys_at(key: Key, section: type[BaseModel]) -> list[str]:
    steps = iter(key)
    for step in steps:
        annotation = section.model_fields[str(step)].annotation
        section = next(iter(_sections(annotation)))
        if _is_map(annotation):
            next(steps, None)
    return [field.alias or name for name, field in section.model_fields.items() if name != "varying"]
