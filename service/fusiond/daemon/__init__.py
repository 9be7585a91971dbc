"""The running service: `mqtt` carries its messages, `service` drives the engine, `web` shows the result."""
