"""The pages that customers open: the checkout, an invoice and the portal."""
