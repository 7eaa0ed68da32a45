"""Replays a flight log through the running workers."""
