"""Tracks each vehicle's identity, boots, network paths and status from the frames that it sends. No I/O."""
