"""One self-contained page on a calibration, for those who must be convinced by it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusiond.estimation.colocation import fit
from fusiond.estimation.linalg import Array
from fusiond.replay.calibration.columns import Colocation
from fusiond.replay.calibration.study import Study, file_text, formula_text
from fusiond.replay.canvas import figure, thinned
from fusiond.replay.report import embedded, render

_MOST_DRAWN = 24  # sensors
_BEFORE, _AFTER = "#b9bfc6", "#1f6fb5"


def page(site: Colocation, studies: list[Study], notes: Sequence[str]) -> str:
    sections = [_section(own, drawn=place < _MOST_DRAWN) for place, own in enumerate(studies)]
    return render(
        "calibration/report.html", site=site, sections=sections, notes=notes, file=file_text(studies),
        before=_BEFORE, after=_AFTER,
    )  # fmt: skip


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _section(own: Study, drawn: bool) -> dict[str, Any]:
    line, errors = fit(own.table[:, :1], own.references), own.fitted.errors
    plain = np.full(len(errors), np.nan)
    plain[line.used] = line.errors
    against = {"the reference": own.references, "the days since the start": (own.t - own.t[0]) / 86400}
    against |= {covariate.name: own.table[:, 1 + k] for k, covariate in enumerate(own.covariates)}
    return {
        "name": own.sensor.name,
        "entry": own.entry,
        "formula": formula_text(own.entry),
        "raw": _rms(own.table[:, 0] - own.references),
        "line": _rms(line.errors),
        "corrected": _rms(errors),
        "r2": 1 - _rms(errors) ** 2 / own.references.var(),
        "pictures": [(name, _errors(values, plain, errors)) for name, values in against.items() if drawn],
    }


def _errors(against: Array, before: Array, after: Array) -> str:
    with figure(3.2, 2.0) as picture:
        axes = picture.subplots()
        axes.axhline(0, color="black", linewidth=0.6)
        for errors, colour in ((before, _BEFORE), (after, _AFTER)):
            axes.plot(*thinned(np.c_[against, errors]).T, ".", color=colour, markersize=3, alpha=0.6, mew=0)
        axes.locator_params(nbins=5)
        return embedded(picture)
