"""Where one group stands in time."""

from fusiond.config.group import Group
from fusiond.intake.grid import NEVER, Grid
from fusiond.records import Event, EventKind

_MOST_EVENTS = 10_000


class Timeline:
    """A group sleeps (`next` is None) until its first reading, and again once every sensor is silent.
    It is `waking` from then until its next estimate: its filters stand at `parked`, and must catch up."""

    __slots__ = (
        "began", "config", "earliest", "floor", "forgotten", "grid", "name", "next", "origin",
        "parked", "rewound", "row", "waking", "window",
    )  # fmt: skip

    def __init__(self, name: str, row: int, config: Group, grid: Grid) -> None:
        """`config` is resolved. `row` is the group's place in the arrays of its batch."""
        self.name, self.row, self.config, self.grid = name, row, config, grid
        self.window = grid.window
        initial = config.model.initial
        time = None if initial is None else initial.time
        self.origin = None if time is None else grid.nearest(time)  # the first tick with a prior
        self.floor = NEVER if self.origin is None else self.origin  # no earlier reading is taken
        self.began = self.floor  # no earlier tick can be filtered again
        self.next: int | None = None  # the tick of the next estimate
        self.parked: int | None = None  # None: the filters know nothing
        self.earliest = -NEVER  # the earliest stamp since it went to sleep
        self.waking = True
        self.rewound = False  # the host's clock has stepped back past `parked`
        self.forgotten = False  # `initial` no longer applies

    @property
    def predicted(self) -> int | None:
        """The tick that the filters stand at; None if they know nothing."""
        return self.parked if self.waking else self.next

    def tell(self, kind: EventKind, sensor: str | None, text: str) -> None:
        if len(self.grid.events) < _MOST_EVENTS:
            self.grid.events.append(Event(kind, self.name, sensor, text))

    def reach_back(self, tick: int) -> None:
        """There has been a reading as early as this."""
        self.earliest = min(self.earliest, tick)

    def wake(self, tick: int, due: int) -> None:
        """A reading of `tick` counts from the estimate for `due` on."""
        self.reach_back(tick)
        if self.parked is not None and not self.rewound:
            due = max(due, self.parked)
        self.next = due if self.next is None else min(self.next, due)

    def caught_up(self, parked: int | None, origin: int | None, began: int, floor: int) -> None:
        """The filters have been brought to `parked`, ready for the readings that woke the group."""
        self.parked, self.origin, self.began, self.floor = parked, origin, began, floor
        self.rewound = False

    def seal(self, tick: int) -> None:
        """No tick before this one may be filtered again."""
        self.began = max(self.began, tick)

    def park(self, following: int | None) -> None:
        """Leave the filters where they are, until the estimate for `following` or the next reading."""
        self.parked, self.next, self.waking = self.predicted, following, True
        if following is None:
            self.earliest = -NEVER

    def forget(self) -> None:
        """The filters start again, from the next readings alone."""
        self.parked, self.forgotten = None, True
