"""Calibration that comes before and after any estimator: `correct_by`, `calibration` and `reference: spot`.

Before a tick, each new reading is replaced by what its sensor's formula makes of it. After the tick, the
formulas' errors and a spot reference's correction go into the estimate. Start at `group.py`.
"""
