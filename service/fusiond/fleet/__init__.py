"""An engine with all that surrounds it in both `run` and `replay`: templates, routing and outputs."""
