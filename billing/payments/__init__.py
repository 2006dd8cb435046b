"""Moving money, and what follows from the gateway's answer.

A payment reads downwards: `collection` decides, `attempts` asks and records, `settling` or `dunning` follows.
"""
