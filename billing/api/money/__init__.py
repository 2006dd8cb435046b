"""The Store API's routes for invoices, payments, refunds, tax rates and corrections to a bill."""
