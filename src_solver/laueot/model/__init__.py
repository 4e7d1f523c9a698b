"""What holds before any spot is matched: the crystal, the instrument, the forward model and its
likelihood, the simulator, and the tables that go in and come out."""
