"""Starting and supervising processes: the embedded servers, and our own roles."""
