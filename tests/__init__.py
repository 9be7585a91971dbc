"""A regular package, because gmqtt installs a top-level `tests` that would hide a namespace one."""
