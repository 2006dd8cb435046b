"""The auditor: a second implementation of the manual's rules, which says what each document should have been.

It reads rows as plain values, and imports nothing of the engine that computes. Keep it that way: when the two
disagree, work the amount out from the manual, and copy neither's code into the other.
"""
