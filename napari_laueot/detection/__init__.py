"""From one detector frame to spots with sub-pixel centres.
Arrays in and arrays out: no file and no store."""
