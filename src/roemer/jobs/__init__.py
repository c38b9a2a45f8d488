"""What the workflow knows of each stage."""
