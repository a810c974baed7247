"""The built-in networks on the CPU, without torch."""
