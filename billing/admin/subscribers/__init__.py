"""The admin's pages for customers and subscriptions, and the actions on them."""
