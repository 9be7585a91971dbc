"""Where a target is, from sensors that are no linear function of its state."""
