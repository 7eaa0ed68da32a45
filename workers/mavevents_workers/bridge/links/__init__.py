"""MAVLink transports (UDP, TCP, serial), and the filters that keep telemetry from waking the bridge."""
