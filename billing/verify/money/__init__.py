"""Checks the money that moves after an invoice is issued: payments, account credit, refunds and credit notes."""
