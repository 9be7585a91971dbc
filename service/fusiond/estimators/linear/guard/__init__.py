"""Which readings are believed, and why not the rest? Knows nothing of how they are weighted.

This is the guard for linear models. Its error model: held against the prediction and the other sensors,
a sound reading's error is white, of mean zero, with the variance that the model gives. Three things break it.

| cause | shows as | found by |
|---|---|---|
| A spike: one reading is junk | One reading far out | `disputes`, in the same tick |
| A leap: the state has jumped | All who see it far out, and agreeing | `disputes`, in the same tick |
| A fault: stuck, offset or noisy | Errors not white about zero | `diagnosis`, once settled |

Of the explanations, the one that needs the fewest of these is believed. While another is still open, the
distance to it is part of the uncertainty. Its thresholds are all in `thresholds`.
"""
