"""A store's endpoints, and the signed delivery of events to them."""
