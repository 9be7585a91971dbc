"""Splitting the names that devices and people give things."""

import re
import unicodedata


def plain(name: str) -> str:
    """In lower case, with no accents, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name.casefold()))


def words(name: str) -> list[str]:
    """`TempC_SHT` gives temp, c and sht. Digits stay with the letters before them, as in co2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", name[:200]))
    return [word for part in re.split(r"[\W_]+", spaced) if (word := plain(part))]


def identifier(text: str) -> str:
    """A name for a group or a sensor."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFC", text).lower())[:60].strip("_") or "sensor"
