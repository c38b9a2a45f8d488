"""The `roemer` command."""
