"""Which fitted grains stand, and what the user should know about them.
They judge a fit and never change one."""
