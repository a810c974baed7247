"""The checks that follow every reconstruction, from the task or from arrays."""
