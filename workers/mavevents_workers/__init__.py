"""The mavevents worker processes and command line. Only the `testing` package is public API."""
