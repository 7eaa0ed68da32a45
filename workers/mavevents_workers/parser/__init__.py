"""The parser worker: reads `events:raw`, and writes `events:parsed`."""
