"""Home Assistant's WebSocket API: its entities, their registry and their history."""
