"""Loads, renders, validates and translates events metadata. This package uses neither Redis nor asyncio."""
