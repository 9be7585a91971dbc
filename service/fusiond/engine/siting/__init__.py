"""What the anchors' places allow, before any reading: the accuracy over the floor, and its gaps."""
