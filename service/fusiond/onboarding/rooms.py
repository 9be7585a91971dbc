"""Which room a device is in, from its name, where it announces no area."""

import re
from collections import Counter
from collections.abc import Iterable

from fusiond.onboarding.quantities import QUANTITIES
from fusiond.onboarding.words import plain, words

# Each line is one kind of room, without accents or spaces. A house may have several of the first three.
_KINDS = (
    "bedroom schlafzimmer chambre dormitorio habitacion slaapkamer sovrum soverom makuuhuone "
    "sypialnia quarto спальня 卧室 寝室",
    "bathroom bath bad badezimmer salledebain salledebains sdb bano bagno badkamer badrum lazienka "
    "ванная 浴室",
    "kidsroom nursery kinderzimmer kinderkamer barnrum детская",
    "livingroom living lounge wohnzimmer salon sejour soggiorno salotto woonkamer vardagsrum stue olohuone "
    "гостиная 客厅",
    "kitchen kuche kueche cuisine cocina cucina keuken kok kjokken keittio kuchnia cozinha кухня 厨房",
    "office study buro buero arbeitszimmer bureau oficina despacho ufficio kantoor kontor кабинет 书房",
    "diningroom dining esszimmer salleamanger comedor eetkamer",
    "hallway hall corridor flur diele couloir pasillo corridoio hal",
    "basement cellar keller cave sotano cantina kelder kallare подвал",
    "attic loft dachboden grenier atico soffitta zolder",
    "garage garaje garaz гараж",
    "greenhouse gewachshaus serre invernadero serra",
    "shed workshop werkstatt schuppen atelier taller schuur",
    "outdoor outdoors outside aussen draussen exterieur dehors exterior esterno buiten ute ulko улица 室外",
    "garden garten jardin giardino tuin",
    "balcony balkon balcon balcone terrace terrasse terraza patio",
)
_KIND = {word: index for index, line in enumerate(_KINDS) for word in line.split()}
_SEVERAL = range(3)
_FLOORS = ("upstairs", "downstairs", "oben", "unten", "og", "eg", "etage", "rdc", "boven", "beneden")
_OUTDOORS = range(len(_KINDS) - 3, len(_KINDS))
# Things in a room that have a climate of their own.
_APPARATUS = re.compile(
    r"\w*(fridge|refrigerator|freezer|kuhlschrank|kuehlschrank|gefrier|boiler|kessel|heizung|radiator|aquarium)\w*"
    r"|frigo\w*|congela\w+|nevera|koelkast|vriezer|oven|ofen|four|horno|forno|chaudiere|caldera|caldaia|heater"
    r"|heizkorper|radiateur|vorlauf|rucklauf|ruecklauf|flow|return|supply|exhaust|duct|pipe|tank|water|wasser|eau"
    r"|agua|pool|spa|sauna|terrarium|soil|plant|pflanze|underfloor|fussboden|rack|server|printer|dryer|washer"
)
_FILLER = re.compile(
    r"\d+|[a-z]|(?=.*\d)[0-9a-fx]{4,}|(esp|dht|bme|bmp|sht|aht|scd|ds18b|am|node|sensor|shelly)\w*|\w*sensor\d*"
    r"|\w*(thermo|termo|hygro)\w*|capteur|sonde|sonda|fuhler|anturi|czujnik|датчик|节点|传感器|probe|climate|klima|air|multi|th|ht"
    r"|zigbee2mqtt|z2m|zigbee|tasmota|aqara|xiaomi|sonoff|tuya|ikea|govee|ruuvi|hue|wemos|pico|plus|mini|pro"
    r"|home|house|haus|maison|casa|tele|state|status|devices?|events?|rpc|up|mqtt|room|new|old|the|de|du|la|der"
    r"|shelf|desk|door|window|wall|ceiling|corner|left|right|bed|bedside|regal|fenster|wand"
)


def apparatus(name: str) -> str | None:
    """The word in a name that tells of something other than the room's air."""
    return next((word for word in words(name) if _APPARATUS.fullmatch(word)), None)


def is_outdoors(name: str) -> bool:
    return any(_KIND.get(word) in _OUTDOORS for word in words(name))


def _runs(said: list[str]) -> list[tuple[str, int, int]]:
    """Each run of up to four words, joined, with its start and end. The longest come first."""
    spans = [(a, b) for a in range(len(said)) for b in range(a + 1, min(a + 4, len(said)) + 1)]
    return sorted((("".join(said[a:b]), a, b) for a, b in spans), key=lambda run: -len(run[0]))


def _is_filler(word: str) -> bool:
    return bool(_FILLER.fullmatch(word)) or any(re.fullmatch(each.pattern, word) for each in QUANTITIES)


def _split(name: str) -> list[str]:
    """`bedroom2` is a room and a number."""
    parts = (re.fullmatch(r"(\D{3,})(\d)|(.*)", word) for word in words(name)[:24])
    return [word for part in parts if part for word in part.groups() if word]


class Rooms:
    def __init__(self, areas: Iterable[str], names: Iterable[str]) -> None:
        """The areas that devices announce, and the names of all the devices."""
        self._areas = {plain(area): area for area in sorted(areas, reverse=True) if plain(area)}
        self._spellings: dict[object, str] = {}
        said = [_split(name) for name in set(names)]
        # A word that most devices share, such as the first level of their topics, tells none from another.
        counts = Counter(word for each in said for word in set(each))
        self._common = {word for word, count in counts.items() if count > len(said) / 2 and word not in _KIND}
        # Names that differ only in their numbers, as a factory's do, share a make and not a room.
        forms = {(self._rest(each), tuple(word for word in each if word.isalpha())) for each in said}
        self._shared = Counter(rest for rest, _ in forms)

    def area(self, area: str) -> str:
        """One spelling for an area that devices write in several."""
        return self._areas.get(plain(area), "")

    def of(self, name: str) -> str:
        """The room, or nothing."""
        said = _split(name)
        runs = [run for run in _runs(said) if run[0] in self._areas or run[0] in _KIND]
        if not runs:
            # A room in a language that is not listed: several devices have the same name, but for fillers.
            rest = self._rest(said)
            unspaced = [area for key, area in self._areas.items() if not key.isascii() and key in plain(name)]
            return unspaced[0] if len(unspaced) == 1 else " ".join(rest) if self._shared[rest] > 1 else ""
        text, start, end = runs[0]
        # A topic's first level names a system, unless it is a device's own.
        root = len(_split(name.partition("/")[0])) if "/" in name else 0
        kind, others = _KIND.get(text), said[root if root <= start else 0 : start] + said[end:]
        if any(_KIND.get(word, kind) != kind for word in others):
            return ""  # two rooms in one name
        which: tuple[str, ...] = ()
        if kind in _SEVERAL:  # whose bedroom, or which
            which = (
                *self._rest(others),
                *(word for word in said[end : end + 1] if re.fullmatch(r"\d", word)),
            )
        which += tuple(word for word in said[:start] + said[end:] if word in _FLOORS and word not in which)
        alike = [area for key, area in self._areas.items() if key == text or _KIND.get(key, -1) == kind]
        if not which and (text in self._areas or len(alike) == 1):
            return self._areas.get(text, alike[0])
        return self._spellings.setdefault((kind, which), " ".join([*said[start:end], *which]))

    def _rest(self, said: list[str]) -> tuple[str, ...]:
        return tuple(word for word in said if word not in self._common and not _is_filler(word))
