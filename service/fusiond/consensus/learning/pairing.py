"""Pairs the references' readings with the other sensors', for their calibration."""

from collections.abc import Sequence
from math import nan

from fusiond.consensus.learning.means import Means
from fusiond.consensus.learning.teaching import Teaching
from fusiond.consensus.limits import RARE
from fusiond.consensus.state import Sensors, Step


class Pairing:
    def __init__(self, sensors: Sensors, teachings: list[Teaching]) -> None:
        self._profiles, self._teachings = sensors.profiles, teachings
        self._references = [i for i, setup in enumerate(sensors.setup.sensors) if setup.reference]
        self._pupils = [i for i in range(len(teachings)) if i not in self._references]
        self._means = {reference: Means(len(teachings)) for reference in self._references}

    def pair(self, step: Step, were_refused: Sequence[bool]) -> bool:
        """Says whether a calibration is due to be made anew."""
        due = self._pair_present(step, were_refused)
        for reference in self._references:
            if self._profiles[reference].interval >= RARE:
                due |= self._pair_means(step, reference)
        return due

    def _pair_present(self, step: Step, were_refused: Sequence[bool]) -> bool:
        """Whenever the rarer of the two reports."""
        (tick, readings, _, live), traces, profiles = step.row, step.after.traces, self._profiles
        claims = {c.sensor: c for c in step.claims}
        teachers = {
            reference: trace
            for reference in self._references
            if (trace := traces[reference]) and live[reference]
            if (claims[reference].believed if reference in claims else step.forecast is None)
        }
        if not teachers:
            return False
        value = sum([trace.reading for trace in teachers.values()]) / len(teachers)
        age, due = tick - max([trace.tick for trace in teachers.values()]), False
        interval = min([profiles[reference].interval for reference in teachers])
        for sensor in self._pupils:
            trace, c, teaching = traces[sensor], claims.get(sensor), self._teachings[sensor]
            if not (trace and live[sensor] and profiles[sensor].trusted):
                continue
            # That it disagrees with a rare reference, or with one that it has never met, is the very lesson.
            rarer = profiles[sensor].interval >= interval
            fresh = (
                (c.new if c else readings[sensor] == readings[sensor]) and age < interval
                if rarer
                else not age
            )
            excused = not teaching.record.epochs or not (rarer or were_refused[sensor])
            if fresh and (c is None or c.believed or (excused and not c.abrupt)):
                due |= teaching.meet(tick, trace.reading, value, profiles[sensor])
        return due

    def _pair_means(self, step: Step, reference: int) -> bool:
        means, profile, tick = self._means[reference], self._profiles[reference], step.row.tick
        present = [nan] * len(self._teachings)
        for c in step.claims:
            if c.trusted and not (c.reference or c.abrupt):
                present[c.sensor] = c.reading
                if c.sent:
                    means.add(tick, c.sensor, c.reading, profile.interval)
        if (value := step.row.readings[reference]) != value:
            return False
        means.report(tick, value, present)
        before, profile.span = profile.span, means.best(profile.span)
        if profile.span == before == "present":
            return False
        pairs = means.pairs(profile.span)
        for sensor in self._pupils:
            if profile.span != before:
                self._teachings[sensor] = Teaching()
            for pair in filter(None, pairs if profile.span != before else pairs[-1:]):
                if (reading := pair.readings[sensor]) == reading:
                    self._teachings[sensor].meet(pair.tick, reading, pair.reference, self._profiles[sensor])
        return True
