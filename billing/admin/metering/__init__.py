"""The admin's pages for events, voiding, and the usage behind a bill."""
