"""Events: taking them in, totalling them, and pricing the totals."""

import catalog  # noqa: F401  It installs the import hook that keeps old names working.
