"""Trials and definitions as plain data: SQLite, migrations and locks. Nothing here imports torch."""
