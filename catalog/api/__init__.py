"""The Store API's routes for the catalog."""
