"""Studies: their description, chunked Monte Carlo runs, run folders, devices and clusters."""
