"""The health check, the logs and the Prometheus metrics."""
