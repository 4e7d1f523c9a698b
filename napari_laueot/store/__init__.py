"""The zarr store: its groups, their records, the edit list, and the tables read from them.
It alone knows what a record was made from, and so what is out of date."""
