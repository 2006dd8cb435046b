"""The form fields that the admin and the customers' pages share: amounts, and places."""
