"""Where a target is, from sensors that are no linear function of its state.

    reading = h(x) + offset + slow error + white noise, with occasional outliers

The offset belongs to the sensor. The slow error is what reflections and shadows add at this place and time,
so it decorrelates as the target moves. Both are states beside x, and so is the path loss. This is an extended
Kalman filter: each tick, the rows of a linear form are set to the Jacobian of h at the prediction, and
`estimation.recursion` does the rest. `tick.py` runs the stages in this order:

| file | stage |
|---|---|
| `acquisition`, `search` | Find the target, at first and whenever the filter has lost it |
| `travel` | For a location: choose a model of motion, and predict to the new fix |
| `linearise` | The Jacobians and the innovations |
| `select` | Gate the readings |
| `filter`, `learn` | Update the state, then the noise variances |
| `uncertainty` | The 95% radius |
| `grid` | For a few coarse radio readings: replace the result by a grid's posterior |

`site` has what is constant, `belief` what changes, and `limits` every assumption.
"""
