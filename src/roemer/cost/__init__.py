"""What work costs, and `roemer plan`."""
