"""Errors whose message is meant for the user."""

Key = tuple[str | int, ...]


class InputError(ValueError):
    """A bad configuration, file or argument. Commands exit with status 2."""


class ConfigError(InputError):
    """A mistake at one key. `reason` completes a sentence that starts with the key."""

    def __init__(self, key: Key, reason: str) -> None:
        super().__init__(f"{'.'.join(map(str, key))} {reason}".strip())
        self.key = key
        self.reason = reason

    def under(self, *parents: str) -> "ConfigError":
        """The same mistake, seen from further up the configuration."""
        return ConfigError((*parents, *self.key), self.reason)


class RunError(RuntimeError):
    """A failure at run time. Commands exit with status 1."""
