"""The Store API's routes for reports, exports and simulations, none of which changes anything."""
