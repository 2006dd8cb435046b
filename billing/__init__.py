"""Everything between counted usage and collected money: invoices, payments, renewals and their entry points."""

import catalog  # noqa: F401  It installs the import hook that keeps old names working.
