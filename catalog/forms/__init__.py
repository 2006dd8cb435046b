"""Form fields for amounts and for places, which the admin and the customers' pages share."""
