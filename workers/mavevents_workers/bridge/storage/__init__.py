"""Stores the bridge's output in Redis, through a lease and an outbox for each vehicle."""
