"""The Redis transport: addresses, TLS, connections, server discovery and retry delays. It defines no keys."""
