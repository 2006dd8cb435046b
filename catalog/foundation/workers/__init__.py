"""Sending tasks to the Celery workers, and knowing whether they run."""
