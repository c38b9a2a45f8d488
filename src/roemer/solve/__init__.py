"""`roemer solve`: one orbit from the detections of several days."""
