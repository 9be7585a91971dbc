"""Learning parameters and judging sensors. No clock and no I/O."""
