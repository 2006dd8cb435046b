"""The APIs of three billing vendors (PaymentKit, Paylera and GetPaidHQ), served by Meterbook's engine.

Each route translates the vendor's request, calls one of the engine's actions, and translates the result. No
billing rule belongs here. The docstrings of routes, request and answer classes and their fields are published
in the OpenAPI file, so write them for API users.
"""
