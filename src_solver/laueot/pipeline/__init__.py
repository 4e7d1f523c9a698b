"""Index, refit and scan: the order in which the stages run.
The solver's entry points belong here, and no numerics."""
