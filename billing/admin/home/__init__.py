"""The admin's first page, with its figures, alerts and set-up checklist, and the search box."""
