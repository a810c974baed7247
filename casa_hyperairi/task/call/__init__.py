"""From the caller's arguments to typed settings."""
