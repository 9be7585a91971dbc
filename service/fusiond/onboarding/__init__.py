"""Listening to a broker without fusing: to record it, to propose a configuration, or to test one."""
