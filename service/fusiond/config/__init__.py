"""The configuration: its schema, its loading, and messages for mistakes."""
