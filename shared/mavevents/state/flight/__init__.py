"""The flight state: phase, mode, failsafes, emergencies and missions. `tracker.py` is the entry point."""
