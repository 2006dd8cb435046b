"""What customers open: the checkout, an invoice and the portal."""
