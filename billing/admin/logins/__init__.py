"""Getting into the admin: invitations, forgotten passwords and the second factor."""
