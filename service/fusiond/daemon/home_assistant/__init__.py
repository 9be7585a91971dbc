"""Home Assistant's MQTT discovery: one device a group, with its value, uncertainty, statuses and problems."""

from fusiond.daemon.home_assistant.announcer import Announcer, discovery, respelled

__all__ = ["Announcer", "discovery", "respelled"]
