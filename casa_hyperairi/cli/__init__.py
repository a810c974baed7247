"""The commands of `casa-hyperairi`."""
