"""The reader for ArduPilot DataFlash logs, binary and text."""
