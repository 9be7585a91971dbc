"""Driving the daemon's own engine from a file: a packet log or a table."""
