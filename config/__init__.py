"""Settings, URLs and the `meterbook` command: what makes the apps one running product."""

import gc

import catalog  # noqa: F401  It installs the import hook that keeps old names working.

# Every process starts here, and would spend a fifth of its start collecting objects that all stay in use.
gc.set_threshold(50_000)
