"""A store's webhook endpoints, and the signed delivery of events to them."""
