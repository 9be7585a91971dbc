"""What is read and written: payloads, estimates, packets, tables, logs and checkpoints."""
