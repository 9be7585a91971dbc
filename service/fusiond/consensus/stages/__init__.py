"""One tick: calibrate → select → combine → filter → tether → interval. Start at `tick.py`."""
