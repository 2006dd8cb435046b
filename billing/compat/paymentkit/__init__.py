"""PaymentKit's usage pricing API. A field whose name ends in `_atom` is an amount in minor units."""
