"""Working out and issuing documents. Nothing here moves money."""
