"""One evidence for any description of the spots, and one loop that compares descriptions by it."""
