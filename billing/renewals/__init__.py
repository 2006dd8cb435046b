"""Billing that the passing of time starts: renewals, threshold invoices, reminders and the due-work queue.

Changes of plan are here too, because a change of product closes a period early, much as a renewal does. Code
here decides when to bill, and in what order. `billing.invoicing` works out the amounts, and
`billing.payments` collects them.
"""
