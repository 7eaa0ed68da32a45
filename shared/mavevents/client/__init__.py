"""The public clients, which read the state and the streams of a fleet from Redis."""
