"""Delivers alarms to notification services and commands, for `mavevents notify`."""
