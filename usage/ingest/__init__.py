"""The one path by which an event is stored, whichever API or file brought it."""
