"""The reader for recordings of a MAVLink link: tlogs and raw captures."""
