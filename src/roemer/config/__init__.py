"""The config and the manifest, and `roemer init`."""
