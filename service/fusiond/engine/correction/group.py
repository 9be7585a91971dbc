"""One group's corrections, around a tick of its estimator."""

from dataclasses import astuple
from math import inf, nan, sqrt
from typing import Any

import numpy as np

from fusiond.config.inputs import covariates_of
from fusiond.engine.correction.pairs import RARE
from fusiond.engine.correction.sensor import CorrectedSensor
from fusiond.engine.correction.spot import Spot
from fusiond.errors import InputError, Key
from fusiond.estimation.linalg import Z95, Array
from fusiond.estimation.rounding import written_step
from fusiond.estimation.stored import Saved, pack, unpack
from fusiond.estimators.interface import Match
from fusiond.intake.channel import Channel
from fusiond.intake.grid import NEVER, checked_tick
from fusiond.intake.group import GroupIntake
from fusiond.intake.window import Intake, Window
from fusiond.model.calibration import is_corrected
from fusiond.model.group import GroupModel
from fusiond.records import DISTRUSTED, Figures


class Corrections:
    def __init__(self, window: Window, group: GroupIntake, model: GroupModel) -> None:
        self._window, self._group, self._model = window, group, model
        written, inputs = model.written.sensors, {channel.name: channel for channel in group.inputs}
        self._sensors: dict[int, CorrectedSensor] = {}
        for place, channel in enumerate(group.channels):
            channel.visits = written[channel.name].reference == "spot"
            if is_corrected(keys := written[channel.name]):
                own = {name: inputs[s.name] for name, s in covariates_of(group.config, channel.name).items()}
                self._sensors[place] = CorrectedSensor(keys, channel, own, model.unit_of(channel.name)[1])
        self._references = [c for c in group.channels if written[c.name].reference is True]
        self._spot = Spot() if any(channel.visits for channel in group.channels) else None
        self._visits: list[tuple[int, Channel, float]] = []  # whose estimate is yet to be known
        self._estimates: dict[int, float] = {}  # by recent tick, before the spot correction
        self._reports: dict[int, float] = {}  # of the references, by tick that has not settled

    def before(self, intake: Intake) -> None:
        """Correct the readings that have just come into the window."""
        window, group, row = self._window, self._group, self._group.row
        settled = intake.tick - group.window - 1
        for tick in sorted({settled, *(tick for tick in self._reports if tick < settled)}):
            report = self._reports.pop(tick, nan)
            interval = min((channel.cadence.mean for channel in self._references), default=1.0)
            for sensor in self._sensors.values():
                sensor.learn(tick, report, interval)
        late = [(tick, span) for tick, own, span, _ in intake.late if own == row]
        for place, channel in enumerate(group.channels):
            for tick in [*sorted(tick for tick, span in late if span == channel.span), intake.tick]:
                at = tick % window.length, row, channel.span.start
                if (reading := float(window.raw[at])) != reading:
                    continue
                if place in self._sensors:
                    window.raw[at] = window.used[at] = self._corrected(self._sensors[place], reading, tick)
                elif channel.visits:
                    window.raw[at] = window.used[at] = nan
                    self._visits.append((tick, channel, self._as_stated(channel, reading)))
                elif channel in self._references and channel.verdict not in DISTRUSTED:
                    self._reports[tick] = self._as_stated(channel, reading)

    def _as_stated(self, channel: Channel, reading: float) -> float:
        everyone = np.full(self._window.raw.shape[2], reading)
        return float(self._window.calibration.as_stated(self._group.row, everyone)[channel.span.start])

    def _corrected(self, sensor: CorrectedSensor, reading: float, tick: int) -> float:
        window, row = self._window, self._group.row
        if sensor.has_slope:
            given, held = window.given[tick % window.length, row], window.inputs_before(row, tick)
            columns = [channel.span.start for channel in sensor.covariates.values()]
            reading = sensor.correct(reading, np.where(given == given, given, held)[columns].tolist(), tick)
        else:
            sensor.correct(self._as_stated(sensor.channel, reading), [], tick)
        window.calibration.error[row, sensor.channel.span] = sensor.variance
        return reading

    def after(
        self, tick: int, value: float, white: float, lasting: float, reach: Array
    ) -> tuple[float, float]:
        """The value and its lasting error, given the estimator's. Both errors are variances.

        `reach` is by value: how far the first state moves for each unit that it does.
        """
        shared = self._shared_error(tick, reach)
        if (spot := self._spot) is None:
            return value, lasting + shared
        self._estimates = {
            at: own for at, own in self._estimates.items() if 0 < tick - at <= self._group.window
        }
        self._estimates[tick] = value
        for at, channel, reading in self._visits:
            noise = self._noise_of(channel, reading) + white + shared
            age = tick - (self._group.origin or tick)
            change = spot.visit(tick, reading - self._estimates.get(at, value), noise, lasting, age)
            self._group.tell("status", channel.name, f"has visited, and moves the estimate by {change:+.3g}")
        self._visits.clear()
        low, high = self._group.config.range or (-inf, inf)
        return min(max(value + spot.correction, low), high), spot.lasting(tick, lasting) + shared

    def _noise_of(self, channel: Channel, reading: float) -> float:
        """Of a spot reference: its stated noise and tolerance, and the rounding of its last digit."""
        resolved, stated = self._group.config.sensors[channel.name], self._model.written.sensors[channel.name]
        absolute, share = resolved.tolerance_parts
        noise = resolved.noise[0][0] if isinstance(resolved.noise, list) and stated.noise else 0.0
        own = noise + ((absolute + share * abs(reading)) / Z95) ** 2
        return own or min(written_step(round(reading, 9)), 0.1) ** 2 / 12

    def _shared_error(self, tick: int, reach: Array) -> float:
        """Sensors that were calibrated together err together, so their errors are averaged, not their
        variances. A reference that is present and reports often takes their place."""
        if any(
            c.cadence.mean < RARE and tick - c.newest <= c.cadence.patience and c.verdict not in DISTRUSTED
            for c in self._references
        ):
            return 0.0
        heard = [own for own in self._sensors.values() if own.channel.newest != NEVER]
        usable = [own for own in heard if own.channel.status not in ("silent", *DISTRUSTED)] or heard
        errors = [sqrt(own.variance) * float(reach[own.channel.span.start]) for own in usable]
        if not (errors := [error for error in errors if error > 0]):
            return 0.0
        weights = [(min(errors) / error) ** 2 for error in errors]
        return (sum(w * error for w, error in zip(weights, errors, strict=True)) / sum(weights)) ** 2

    def figures(self, estimators: Figures) -> Figures:
        """The estimator's, with each formula's offset and gain in its usual conditions, and its warnings."""
        sensors, warnings = list(estimators.sensors), list(estimators.warnings)
        for place, own in self._sensors.items():
            warnings += own.warnings if own.channel.status != "silent" else ()
            if own.has_slope:
                offset, gain = own.line()
                sensors[place] = sensors[place]._replace(offset=offset, gain=gain)
        return estimators._replace(sensors=sensors, warnings=tuple(warnings))

    def export(self, learned: dict[Key, Any]) -> dict[Key, Any]:
        """What the estimator has learned, with the formulas, and with the spot correction in each sensor."""
        spot, values, keys = self._spot or Spot(), dict(learned), self._group.config.sensors
        for place, channel in enumerate(self._group.channels):
            sensor, key = self._sensors.get(place), ("sensors", channel.name)
            reads_value = (rows := keys[channel.name].observation) is not None and rows[0][0] == 1
            moved = spot.visited != NEVER and reads_value and channel.width == 1 and not channel.visits
            shift, variance = (spot.correction, spot.variance) if moved else (0.0, 0.0)
            if sensor is not None and (sensor.pairs or moved) and (entry := sensor.entry(shift, variance)):
                values[*key, "calibration"] = entry
            if moved and not (sensor and sensor.has_slope):
                offsets, gains = (part[channel.span].tolist() for part in self._model.calibration())
                offset, gain = values.get((*key, "offset"), offsets)[0], values.get((*key, "scale"), gains)[0]
                values[*key, "offset"] = [offset - gain * shift]
                if sensor is None:
                    values[*key, "calibration"] = {"error": float(f"{variance**0.5:.3g}")}
        return values

    def save(self) -> dict[str, Any]:
        return {
            "sensors": [
                own.save() if (own := self._sensors.get(s)) else None
                for s in range(len(self._group.channels))
            ],
            "spot": self._spot and list(astuple(self._spot)),
            "reports": list(self._reports.items()),
        }

    def keep_formulas(self, saved: Saved, match: Match) -> None:
        """For a second pass over the same readings, which learns no more."""
        if self._spot is not None:
            raise InputError(f"{self._group.name}: --smooth cannot go with `reference: spot`; leave one out")
        for place, sensor in self._sensors.items():
            sensor.load(saved["sensors"][match.sensors[place]])
            sensor.pairs = None

    def load(self, saved: Saved, match: Match) -> None:
        for place, sensor in self._sensors.items():
            if match.sensors[place] >= 0 and (own := saved["sensors"][match.sensors[place]]):
                sensor.load(own)
                self._window.calibration.error[self._group.row, sensor.channel.span] = sensor.variance
        self._reports = {checked_tick(tick): unpack(pack(y), (1,)).item() for tick, y in saved["reports"]}
        # The correction belongs to the level that just these sensors give.
        steady = [p for p, c in zip(match.sensors, self._group.channels, strict=True) if not c.visits]
        if self._spot and saved["spot"] and min(steady) >= 0 and len(match.sensors) == len(saved["sensors"]):
            correction, variance, _, span, drift, measured, explained = unpack(
                pack(saved["spot"]), (7,)
            ).tolist()
            visited = checked_tick(saved["spot"][2])
            if min(variance, drift, explained) < 0 or (visited != NEVER and span <= 0):
                raise ValueError("a spot correction is out of range")
            self._spot = Spot(correction, variance, visited, span, drift, bool(measured), explained)
