"""Readers for flight logs: PX4 ULogs, ArduPilot DataFlash logs and tlogs. They use neither Redis nor the network."""
