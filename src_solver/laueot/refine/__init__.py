"""The joint fit of given grains, in torch, with the set-up, the detectability and the intensities.
It moves the grains, and neither adds nor drops one."""
