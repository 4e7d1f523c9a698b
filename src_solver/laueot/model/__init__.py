"""Crystal, instrument, forward model and simulator, and the tables that go in and come out.
What holds before any spot is matched."""
