"""The fleet board: a read-only web page, its JSON API and its Prometheus metrics."""
