"""What a survey has on disk: layout, keys, state, status and publishing."""
