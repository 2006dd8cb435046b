"""Signing in to the admin: invitations, forgotten passwords and two-factor sign-in."""
