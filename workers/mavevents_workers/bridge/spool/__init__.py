"""Keeps the bridge's buffer on disk while Redis is unavailable, so that it survives the end of the process."""
