"""Where a target is, from sensors that are no linear function of its state.

    reading = h(x) + offset + slow error + white noise, and now and then something else altogether

The offset belongs to the sensor. The slow error is what reflections and shadows add at this place and time,
so it fades as the target moves. Both are states beside x, and so is the path loss. Each tick, the rows of
that linear form are set to the slopes of h at the prediction, and `estimation.recursion` does the rest.
`tick.py` has the stages in order.
"""
