"""The kinds of estimator, behind one interface.

| folder | for | mathematics |
|---|---|---|
| `level` | Sensors that all read one quantity, with numbers left to learn | A scalar filter behind a vote |
| `linear` | Any other linear model | Banks of Kalman filters, and their exact fusion |
| `nonlinear` | Anchors, locations and functions of the state | An extended Kalman filter |
| `cubature` | Nonlinear equations, balances and tracks | A cubature Kalman filter |

`screen.py` puts the first in front of another, for its sensors that read the same thing.
"""
