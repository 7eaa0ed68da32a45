"""Builds flight records and arming-blocker statistics from changes, losses and positions. No I/O."""
