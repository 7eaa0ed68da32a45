"""The metadata worker: locates, downloads and caches the events metadata of each component."""
