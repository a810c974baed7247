"""Arrays in, arrays out. Nothing here imports CASA or an MPI library."""
