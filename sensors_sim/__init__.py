"""Simulated plants, sensors and links."""
