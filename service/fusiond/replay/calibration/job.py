"""One run of `fusiond calibrate`, from its files to its outputs."""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import numpy as np

from fusiond.errors import InputError
from fusiond.formats import packet_log
from fusiond.formats.files import refuse_overwriting, replacing
from fusiond.formats.tables.options import Options, listed
from fusiond.formats.tables.recording import Catalogue
from fusiond.formats.tables.table import Table
from fusiond.replay import inputs
from fusiond.replay.calibration import columns, report
from fusiond.replay.calibration.study import file_text, formula_text, study
from fusiond.replay.journal import Journal


def run(
    paths: list[Path],
    options: Options,
    correct_by: Sequence[str],
    average: float | None,
    output: Path | None,
    page: Path | None,
    encoding: str | None,
) -> None:
    refuse_overwriting([*paths], [output, page])
    options.zone()
    journal = Journal(quiet=False)
    with ExitStack() as stack:
        files = [stack.enter_context(inputs.read(p, encoding, options.sheet, journal.warn)) for p in paths]
        if not (logs := [file.name for file in files if file.is_log]):
            catalogue = Catalogue([Table(file.open, file.name, options) for file in files])
            site = columns.from_tables(catalogue, options, correct_by)
        elif len(logs) < len(files):
            raise InputError(f"{listed(logs)}: a packet log cannot be read together with tables")
        else:
            read = (packet_log.read(stack.enter_context(f.open()), f.name, journal.warn) for f in files)
            site = columns.from_packets(listed(logs), chain.from_iterable(read), options, correct_by)
    results = [study(site, sensor, covariates, average) for sensor, covariates in site.sensors]
    studies = [own for own, _ in results]
    for note in [*site.notes, *(note for _, notes in results for note in notes)]:
        journal.warn(note)
    for own in studies:
        error = f"RMSE {np.sqrt(np.mean(own.fitted.errors**2)):.3g} out of sample, on {len(own.t):,} rows"
        journal.say(f"{own.sensor.name} = {formula_text(own.entry)}; {error}")
    with replacing(output) as file:
        file.write(file_text(studies).encode())
        if page is not None:
            with replacing(page) as html:
                html.write(report.page(site, studies, journal.warnings).encode(errors="replace"))
