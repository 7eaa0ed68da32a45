"""The requests that other workers can have the bridge send to a vehicle."""
