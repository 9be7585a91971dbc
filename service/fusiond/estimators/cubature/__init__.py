"""A cubature Kalman filter, for all that matrices cannot say: nonlinear equations, balances and tracks.

The filter's state z holds the model's states x and, for each input, the error e of the value that is held. So
an input's noise counts once however long it is held and wherever it is used, and a silent input is estimated.

    inputs → balances → guard → readings → tracks → test of the model → estimate → motion

`plant` evaluates the equations for many groups at once, `belief` is all that is carried from tick to tick,
and `filter` has the steps of the recursion. The filter is exact for whatever is linear.
"""
