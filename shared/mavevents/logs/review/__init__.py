"""Reviews many logs at once: finds them, reads them in parallel, and lists each flight once with its concerns."""
