"""Each looks at a result, and may return a better problem to solve in its place."""
