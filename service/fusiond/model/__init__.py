"""A group's configuration, lowered to its mathematics. `group.GroupModel` holds the result."""
