"""How sure are we, all told? Estimates and the figures of reports. Knows nothing of formats."""
