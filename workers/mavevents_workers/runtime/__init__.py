"""The runtime that all workers share: settings, reconnection, standby, shutdown, logging and timing."""
