"""A centre with one small group, fed by hand."""

from fusiond.config.group import Group
from fusiond.engine.centre import Centre

START = 1_800_000_000  # a real epoch, so that tick numbers are as large as in service


def level(sensors="ab", every_sensor=None, **keys):
    sensor = {"noise": 1, "offset": 0, **(every_sensor or {})}
    plain = {"period": 1, "guard": False, "model": {"process_noise": 0.1}, **keys}
    return Group.model_validate({**plain, "sensors": dict.fromkeys(sensors, sensor)})


class Rig:
    """Times are seconds from START."""

    def __init__(self, group=None, **options):
        self.centre = Centre({"g": group or level()}, **options)
        self.channels = {sensor: channel for _, sensor, _, channel in self.centre.sources()}
        self.estimates = []

    def wait(self, now):
        new = [e for block in self.centre.advance(START + now) for e in block.each()]
        self.estimates += new
        return [round(estimate.t - START, 6) for estimate in new]

    def send(self, sensor, value, stamp, now=None, accuracy=None):
        """Returns the instants of the estimates that this publishes."""
        now = stamp if now is None else now
        before = self.wait(now) if START + now >= self.centre.deadline else []
        values = value if isinstance(value, list) else [value]
        self.channels[sensor].offer(values, None if stamp is None else START + stamp, START + now, accuracy)
        return before + self.wait(now)

    def stream(self, ticks, sensors="ab"):
        for tick in ticks:
            for sensor in sensors:
                self.send(sensor, 20 + (tick * 7 + ord(sensor)) % 5 / 10, tick)
        return self

    def counts(self, sensor="a"):
        return {outcome: count for outcome, count in self.channels[sensor].counts.items() if count}

    def told(self, kind):
        return [event.text for event in self.centre.events() if event.kind == kind]

    @property
    def last(self):
        return self.estimates[-1]
