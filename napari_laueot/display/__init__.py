"""Pure functions from a run to layer data, figures and pages. No Qt."""
