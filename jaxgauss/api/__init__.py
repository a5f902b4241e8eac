"""The entry points: reading arguments, checking them, and reporting the outcome."""
