"""Simulated PX4 and ArduPilot vehicles on a real link, for the demo, the test kit and `mavevents sim`."""
