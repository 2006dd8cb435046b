"""Builds the OpenAPI file that /openapi.json serves and /docs/ shows."""
