"""Estimates one quantity from sensors that all read it, with little or nothing stated about them.

The model. The quantity x is a random walk whose process noise changes, and which sometimes steps. A sensor
reads

    y = gain · (x through a first-order lag) + offset + wander + white noise

where wander is an error that lasts for many readings. The reading is rounded, and may be sent several times.
A faulty sensor breaks this model: it spikes, sticks, moves to another offset or grows noisy.

Differences between sensors do not depend on how x moves. So sensors are judged against each other, and
sensors that agree outrank the filter's prediction.

A tick is a pure function, `step.step`, from one `State` to the next. Start there. Throughout, NaN stands for
no reading, and `y == y` asks whether there is one.
"""
