"""Money after an invoice is issued: payments, credits, and all that goes back."""
