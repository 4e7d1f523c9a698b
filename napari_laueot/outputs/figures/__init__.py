"""A run's figures. Each function draws on a figure that it is given, and returns its caption and
its numbers. Its keywords are the figure's options. `catalogue.py` lists them all."""
