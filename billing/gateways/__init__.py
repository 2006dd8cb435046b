"""The payment gateways (Stripe, the sandbox and manual transfers), behind one interface.

A gateway moves money and reports the result. `billing.payments` decides what follows from that result.
"""
