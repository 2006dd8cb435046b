"""The admin's pages for invoices, payments, reports and what the auditor has found."""
