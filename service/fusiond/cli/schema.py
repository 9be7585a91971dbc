"""`fusiond schema`."""


def command() -> None:
    """Print the configuration's JSON Schema, for editors."""
    import json

    from fusiond.config.schema import json_schema

    print(json.dumps(json_schema(), indent=2))
