"""The data of a fleet in Redis: routes, sessions, atomic commits and streams."""
