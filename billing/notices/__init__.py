"""Everything that billing sends out: emails, PDFs, e-invoices, signed links and webhooks."""
