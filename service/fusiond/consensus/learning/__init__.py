"""What the settled ticks teach of each sensor. Start at `learner.py`."""
