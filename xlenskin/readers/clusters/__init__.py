"""Cluster lens models as they are published, and their part about one cube."""
