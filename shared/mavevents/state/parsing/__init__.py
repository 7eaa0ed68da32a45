"""Converts raw events into parsed events and health reports, for the parser worker and the log readers."""
