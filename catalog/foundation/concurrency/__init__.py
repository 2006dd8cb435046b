"""Locks and leases between processes, and limits on the threads of one process."""
