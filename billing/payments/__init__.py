"""Collects and refunds money, and applies the consequences of the gateway's answer.

To follow one payment, read these in order: `collection` decides how an invoice is paid, `attempts` calls the
gateway and records its answer, and then `settling` handles a success or `dunning` a failure.
"""
