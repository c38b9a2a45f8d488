"""Config, manifest, status and the driver: where the stages are joined."""
