"""A drone's state machine: `machine.py` drives `arming/` and `flight/` with the output of `parsing/`. No I/O."""
