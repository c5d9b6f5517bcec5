"""The HTTP server: the REST API, the Prometheus metrics and the dashboard."""
