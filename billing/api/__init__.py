"""The Store API's billing routes, the checkout API, and Stripe's webhook.

Each handler parses its request, calls one action, and presents the result. No billing rule lives here.
"""
