"""The one path by which an event is stored, whichever API or file it came from.

Start at `record.record_usage`. It hands the events to `batch.Batch`, which locks their customers, routes
each event to a meter and a subscription, checks it, applies spend caps, and stores it.
"""
