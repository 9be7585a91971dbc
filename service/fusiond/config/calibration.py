"""The schema of a calibration, and the file that `fusiond calibrate` writes."""

from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError, ValidationInfo, WithJsonSchema

from fusiond.config.document import MAX_CHARACTERS, Document
from fusiond.config.mistakes import explain
from fusiond.config.source import Source
from fusiond.config.text import decoded, open_binary
from fusiond.config.values import Duration, Label, Name, Number, Section, Whole, shown
from fusiond.errors import InputError

VERSION = 1
MOST_COVARIATES = 16

Size = Annotated[Number, Field(ge=0)]


class Covariate(Section):
    """Another quantity's part in a calibration."""

    coefficient: Number = Field(description="What each unit of it adds to the corrected reading.")
    mean: Number = Field(description="In the co-location. It stands in while the quantity is missing.")
    std: Size = Field(description="Its standard deviation in the co-location.")
    range: tuple[Number, Number] = Field(description="[lowest, highest] in the co-location.")


class Calibration(Section):
    """value = intercept + slope · reading + each covariate times its coefficient."""

    slope: Number | None = Field(
        default=None, description="On the reading as it is sent. Left out: only the error is stated."
    )
    intercept: Number = Field(default=0.0, description="In the unit of the reference.")
    covariates: dict[Name, Covariate] = Field(
        default={}, max_length=MOST_COVARIATES, description="By the path or the name in `correct_by`."
    )
    error: Size = Field(description="The standard deviation of a corrected reading's error, at a level of 0.")
    error_growth: Size = Field(default=0.0, description="The share of the level that is added, in squares.")
    range: tuple[Number, Number] | None = Field(default=None, description="Of the readings that were tested.")
    unit: Name | None = Field(default=None, description="Of the reference.")
    reference: Label | None = Field(default=None, description="For people: what it was compared with.")
    period: tuple[Label, Label] | None = Field(default=None, description="For people: from when to when.")
    rows: Whole | None = Field(default=None, description="For people: how many comparisons it rests on.")
    average: Duration | None = Field(default=None, description="For people: over what time each was a mean.")


class _File(Section):
    version: Whole
    sensors: dict[Name, Calibration]


@lru_cache(maxsize=8)
def _entries(path: Path, text: str) -> dict[str, Calibration]:
    document = Document(text, path, expand=False)
    if not isinstance(data := document.data, dict) or "version" not in data:
        raise InputError(f"{path}: is not a file from `fusiond calibrate`: it has no `version`")
    if str(data["version"]) != str(VERSION):
        raise InputError(
            f"{path}: has version {shown(data['version'])}, but this fusiond reads version {VERSION}; "
            "upgrade fusiond"
        )
    try:
        return _File.model_validate(data).sensors
    except ValidationError as error:
        mistake = explain(error, _File)
        raise InputError(f"{path}:{document.line(mistake.key)}: {mistake}") from None


def _from_file(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    file, _, name = value.partition("#")
    path = Path((info.context or {}).get("folder", "")) / file
    try:
        with open_binary(path) as stream:
            entries = _entries(path, decoded(stream, path).read(MAX_CHARACTERS + 1))
    except InputError as error:
        raise ValueError(f"cannot be read: {error}") from None
    if name not in entries:
        raise ValueError(
            f"names {path}, which has no entry {shown(name)}; it has {', '.join(entries) or 'none'}. "
            f"Choose one as in {file}#NAME"
        )
    return entries[name]


def with_entry_name(name: str, sensor: Any) -> Any:
    """A sensor's keys, in which a calibration file with no `#NAME` has the sensor's own name."""
    file = sensor.get("calibration") if isinstance(sensor, dict) else None
    if isinstance(file, Path) or (isinstance(file, str) and "#" not in file):
        return {**sensor, "calibration": f"{file}#{name}"}
    return sensor


def _covariates(value: Any) -> Any:
    if isinstance(value, str | list | tuple):
        value = {str(path): {} for path in ([value] if isinstance(value, str) else value)}
    if isinstance(value, dict) and not 0 < len(value) <= MOST_COVARIATES:
        raise ValueError(f"must name from 1 to {MOST_COVARIATES} quantities, such as [temperature, humidity]")
    return {name: keys or {} for name, keys in value.items()} if isinstance(value, dict) else value


def _reference(value: Any) -> Any:
    return "spot" if isinstance(value, str) and value.strip().lower() == "spot" else value


CalibrationOrFile = Annotated[
    Calibration, BeforeValidator(_from_file, json_schema_input_type=str | Calibration)
]
Covariates = Annotated[
    dict[Name, Source],
    BeforeValidator(_covariates, json_schema_input_type=str | list[str] | dict[str, Source | None]),
]
REFERENCE = BeforeValidator(_reference), WithJsonSchema({"enum": [True, False, "spot"]})
