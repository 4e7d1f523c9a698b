"""How work runs, with no crystallography: numba, workers, progress and errors."""
