"""Redis access: `redis` is the transport, and `storage` defines and reads and writes the data of a fleet."""
