"""The Store API's routes for customers, checkouts and subscriptions."""
