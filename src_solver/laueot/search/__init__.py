"""From spots to candidate grains, and from those to the prototypes that the fit starts with.
First estimates of what the set-up leaves out belong here too."""
