"""Usage events: ingesting them, keeping their running totals, and pricing those totals."""

import catalog  # noqa: F401  It installs the import hook that keeps old names working.
