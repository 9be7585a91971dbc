"""A bounded, even sample of a sensor's readings beside its reference's, from which its formula is fitted.

A reference that seldom reports may give a mean over the time before, around or after its stamp. So each of
its reports is kept with all three means of the sensor, and with the reading at the stamp. The fit takes
whichever agrees best.
"""

from typing import Any

import numpy as np

from fusiond.estimation.colocation import Formula, fit
from fusiond.estimation.linalg import Array
from fusiond.estimation.stored import Saved, pack, unpack

RARE = 12  # ticks between a reference's reports, from which each may be a mean over that time
_MOST = 512  # rows. When there are as many, every second one is dropped, and so are half of those to come
_GROWTH = 1.1  # of the rows since the last fit, for which it is worth fitting again


class Pairs:
    """A row holds the reference, and then the sensor's values: at the stamp, before, around and after."""

    def __init__(self, width: int) -> None:
        """`width` counts the reading and its covariates."""
        self._width = width
        self._rows: list[Array] = []
        self._seen = self._fitted = 0  # pairs
        self._stride = 1
        # The sums and counts of the sensor's values in each half of the time since the last report.
        self._halves = np.zeros((2, width + 1))
        # A rare report that waits for the time after it: the reference, the values at it, and its halves.
        self._open: Array | None = None

    @property
    def is_due(self) -> bool:
        return bool(self._rows) and self._seen >= max(_GROWTH * self._fitted, self._fitted + 1)

    @property
    def has_news(self) -> bool:
        return bool(self._rows) and self._seen > self._fitted

    def note(self, values: list[float], second_half: bool) -> None:
        """A reading with all its covariates, beside a rare reference."""
        self._halves[int(second_half)] += [*values, 1.0]

    def interrupt(self) -> None:
        """The readings since the last report are not those of one interval."""
        self._open = None

    def meet(self, reference: float, values: list[float] | None, is_rare: bool) -> None:
        """A report. `values` are the sensor's at that time, if it has any."""
        halves, self._halves = self._halves, np.zeros(self._halves.shape)
        if is_rare and self._open is not None:
            earlier = self._open[1 + self._width :].reshape(2, -1)
            sums = np.array([earlier[0] + earlier[1], earlier[1] + halves[0], halves[0] + halves[1]])
            present = self._open[1 : 1 + self._width]
            means = np.where(sums[:, -1:] > 0, sums[:, :-1] / np.maximum(sums[:, -1:], 1), present)
            if self._seen == 1:  # the first report was taken for the present, before its rate was known
                self._rows.clear()
            self._add(np.concatenate([self._open[: 1 + self._width], means.ravel()]))
        self._open = None
        if values is not None and is_rare and self._rows:
            self._open = np.concatenate([[reference], values, halves.ravel()])
        elif values is not None:
            self._add(np.array([reference, *values * 4]))

    def _add(self, row: Array) -> None:
        self._seen += 1
        if (self._seen - 1) % self._stride == 0:
            self._rows.append(row)
        if len(self._rows) >= _MOST:
            self._rows, self._stride = self._rows[::2], 2 * self._stride

    def fit(self) -> Formula:
        self._fitted, table = self._seen, np.array(self._rows)
        spans = table[:, 1:].reshape(len(table), 4, -1).transpose(1, 0, 2)
        fits = [fit(own, table[:, 0]) for own in (spans[:1] if (spans == spans[0]).all() else spans)]
        return min(fits, key=lambda own: float(np.mean(own.errors**2))).formula

    def save(self) -> dict[str, Any]:
        return {
            "rows": pack(self._rows),
            "counts": [self._seen, self._fitted, self._stride],
            "halves": pack(self._halves),
            "open": None if self._open is None else pack(self._open),
        }

    def load(self, saved: Saved) -> None:
        self._rows = list(unpack(saved["rows"], (-1, 1 + 4 * self._width)))
        self._seen, self._fitted, self._stride = (max(int(count), 0) for count in saved["counts"])
        self._halves = unpack(saved["halves"], self._halves.shape)
        self._open = saved["open"] and unpack(saved["open"], (3 * self._width + 3,))
        if not self._stride or any(np.abs(row).max() > 1e100 for row in self._rows):
            raise ValueError("a co-location is out of range")
