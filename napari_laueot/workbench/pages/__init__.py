"""The workbench's pages, in the order of the user's work. `desk.py` lists them."""
