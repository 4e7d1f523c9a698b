"""Import, detect, fit and edit: each turns one state of the store into the next.
Where a step runs, and how it reports its progress, belong here too."""
