"""The measured spots arranged for look-up, and the evidence that their matches give.
What the search and the fit both need to compare a model spot with the data."""
