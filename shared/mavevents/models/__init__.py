"""The payloads and levels that every other part shares."""
