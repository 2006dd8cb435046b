"""The auditor: a second implementation of the manual's rules, which checks every stored bill.

The auditor reads rows as plain values, and imports no engine code that computes, except the reports that it
checks. Keep it that way: when the auditor and the engine disagree, work the amount out from the manual, and
never copy code from one into the other.

Start reading at `customers.py`, which audits a customer in four stages:

1. `lifecycle` replays each subscription's dated terms, to find the periods and invoices that it should have.
2. `metering` assigns the raw events to those periods, and prices them.
3. `documents` works out what each invoice should say, and compares that with the stored invoice.
4. `money` checks the payments, refunds, credit notes and account credit that followed.

Some attributes and parameters have short names, which are public and so cannot change:

- `step` is a sequence number. Events, dated terms, periods, documents and ledger entries all draw theirs from
  one sequence, so the numbers say what happened first.
- `facts` is the JSON content of a row of dated terms.
- `says` is a stored value, and `should` is the value that the auditor expects.
- `part` is an `ExpectedPeriod`, and `due` is an `ExpectedInvoice`.
- `count` is a `RatingRun`, and `glance` is an `InterimRating`.
- `tab` is a `PeriodUsage`, and `debts` are `CarryForward`s.
- `standing` is an `InvoiceVersions`, and `repayment` is a stored `CreditAllocation`.
- `parties` is an `InvoiceContext`.
- `early` refers to what threshold invoices billed before the period's end.

An "undated" period or invoice predates the dated terms, and has no sequence number. Amounts are in minor
units.
"""
