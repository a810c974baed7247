"""Points and cores, which are fitted to the data directly."""
