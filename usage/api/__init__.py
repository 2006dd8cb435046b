"""The Store API's routes for events."""
