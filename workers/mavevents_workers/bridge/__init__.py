"""The bridge worker, which is the only worker that uses MAVLink."""
