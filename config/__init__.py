"""Settings, URLs and the `meterbook` command: what makes the apps one running product."""

import gc

# Every process starts here, and would spend a fifth of its start collecting objects that all stay in use.
gc.set_threshold(50_000)
