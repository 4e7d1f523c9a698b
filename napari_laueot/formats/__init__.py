"""One module for each outside format, and the instruments' presets and poses.
They read and write files, and know nothing of a run."""
