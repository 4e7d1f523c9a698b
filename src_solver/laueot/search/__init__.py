"""From spots to candidates: grains, and also lattices and detector poses.
First estimates of what the set-up leaves out belong here too."""
