"""Real autopilots in their own simulators, and a ground station that flies them. See docs/tested-firmware.md."""
