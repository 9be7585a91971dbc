"""Home Assistant's MQTT discovery: one device a group, with its value, uncertainty, statuses and problems."""

from fusiond.daemon.home_assistant.announcer import Announcer, discovery

__all__ = ["Announcer", "discovery"]
