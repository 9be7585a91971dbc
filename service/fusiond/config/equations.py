"""The schema of a model that is written as equations. Names are matched up in `model/symbols.py`."""

from itertools import pairwise
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, WithJsonSchema

from fusiond.config import expression
from fusiond.config.source import Bounds, Source
from fusiond.config.values import Duration, Learn, Name, Number, Section, is_learn, matrix, number, shown

Angle = Literal["rad", "deg"]
_MOST_POINTS = 10_000
_MOST_NAMES = 256


def _text(value: Any, equation: bool = False) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        example = "an equation such as feed = hot + bypass" if equation else "an expression such as 2 * x"
        raise ValueError(f"must be {example}, not {shown(value)}")
    text = value if isinstance(value, str) else repr(number(value))
    expression.parse(text, equation)
    return text


def _symbol(value: Any) -> str:
    if not (isinstance(value, str) and expression.NAME.fullmatch(value)) or len(value) > 200:
        raise ValueError("is not a name for an expression: write letters, digits and _, with a letter first")
    if value in expression.RESERVED:
        raise ValueError("is the name of a function or a constant; choose another")
    return value


def _points(value: Any) -> list[list[float]]:
    points = matrix(value)
    if len(points[0]) != 2 or not 2 <= len(points) <= _MOST_POINTS:
        raise ValueError(f"must be from 2 to {_MOST_POINTS:,} pairs, such as [[0, 2.8], [1, 3.5]]")
    points = points[::-1] if points[0][0] > points[-1][0] else points
    for (before, _), (after, _) in pairwise(points):
        if not before < after:
            raise ValueError(f"must have its x in order, each once, but {after:g} is beside {before:g}")
    return points


def few(value: Any) -> Any:
    if isinstance(value, dict | list) and len(value) > _MOST_NAMES:
        raise ValueError(f"has {len(value):,} entries, and the limit is {_MOST_NAMES}")
    return value


def as_list(value: Any) -> Any:
    return few(list(value)) if isinstance(value, list | tuple) else [value]


def with_empty_entries(value: Any) -> Any:
    """A name with nothing after it takes every default."""
    if not isinstance(few(value), dict):
        return value
    return {name: {} if entry is None else entry for name, entry in value.items()}


def _drift(value: Any) -> float | Learn:
    if is_learn(value):
        return "learn"
    if (drift := number(value)) < 0:
        raise ValueError(f"must be learn, or at least 0, not {shown(value)}")
    return drift


Expression = Annotated[str, BeforeValidator(_text), WithJsonSchema({"type": ["string", "number"]})]
Equation = Annotated[str, BeforeValidator(lambda value: _text(value, equation=True))]
Symbol = Annotated[str, BeforeValidator(_symbol)]
Table = Annotated[list[list[float]], BeforeValidator(_points)]
Deviation = Annotated[Number, Field(ge=0, le=1e50)]


class Guess(Section):
    """What is known of a number before any reading."""

    mean: Number = Field(description="Its likeliest value.")
    std: Deviation = Field(description="The standard deviation about that.")


class State(Section):
    """One state, and how it changes."""

    rate: Expression | None = Field(default=None, description="Its change per second. Default: 0.")
    drift: Annotated[float | Learn, BeforeValidator(_drift)] | None = Field(
        default=None,
        description="The deviation of its random change in one second. Default: 0 with a rate, else learn.",
    )
    start: Guess | None = Field(default=None, description="Default: from the first readings.")
    range: Bounds | None = Field(default=None, description="[lowest, highest]: it stays within them.")
    unit: Name | None = Field(default=None, description="A label for people.")
    angle: Angle | None = Field(default=None, description="It wraps, in radians or in degrees.")

    @property
    def learns_drift(self) -> bool:
        return self.drift == "learn" or (self.drift is None and self.rate is None)

    @property
    def stated_drift(self) -> float:
        return self.drift if isinstance(self.drift, float) else 0.0


class NamedInput(Source):
    """A measured or known quantity that drives the states. It is held from its tick on."""

    std: Deviation = Field(default=0.0, description="The standard deviation of its noise.")
    timeout: Duration | None = Field(default=None, description="Quiet time after which it is silent.")


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("has one name twice; give each state its own")
    return names


Names = Annotated[list[Name], AfterValidator(_distinct)]
_NAMES, _EQUATIONS = TypeAdapter(Names), TypeAdapter(Annotated[dict[Symbol, State], Field(min_length=1)])


def _states(value: Any) -> Any:
    if isinstance(value, dict):
        return _EQUATIONS.validate_python(with_empty_entries(value))
    return _NAMES.validate_python(value)


def _parameter(value: Any) -> float | Guess:
    if is_learn(value):
        raise ValueError("needs a first guess to be learned from, such as {mean: 100, std: 10}")
    return Guess.model_validate(value) if isinstance(value, dict | Guess) else number(value)


States = Annotated[
    list[str] | dict[str, State],
    BeforeValidator(_states, json_schema_input_type=list[str] | dict[str, State | None]),
]
Parameter = Annotated[float | Guess, BeforeValidator(_parameter, json_schema_input_type=Number | Guess)]
