"""Linear models: the five papers' filters, their fusion, a guard and a learner. Start at `estimator.py`."""
