"""From detector frames to spots with sub-pixel centres."""
