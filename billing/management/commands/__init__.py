"""The `export`, `reconcile` and `verify` commands, one to a module."""
