"""Everything between counted usage and collected money, in rooms whose imports point down."""

import catalog  # noqa: F401  Its finder serves this package's old paths too.
