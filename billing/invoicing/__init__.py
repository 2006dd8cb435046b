"""Works out what a customer owes, and issues the invoices and credit notes that say so.

Code belongs here if it decides an amount or writes a document: quotes, invoice lines, tax, proration,
threshold deductions, numbering and the ledger of account credit. The changes to a subscription that go with
an invoice are here too: signing up, advancing a period and switching plans.

Nothing here moves money; `billing.payments` does that. `billing.renewals` decides when an invoice is due, and
`billing.bill` has the order in which any bill is added up.
"""
