"""Telling people and programs: emails, PDFs, links and webhooks."""
