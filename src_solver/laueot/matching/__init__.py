"""What the search and the fit both need to compare a model spot with the data: the spots arranged
for look-up, the chance of seeing a reflection, and a grain's Bayes factor and its rivals."""
