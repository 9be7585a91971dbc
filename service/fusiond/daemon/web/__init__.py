"""What a process shows over HTTP: its health, its metrics and the live page."""
