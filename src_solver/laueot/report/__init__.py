"""From the best description to what the user gets: the solution, its errors and its notes."""
