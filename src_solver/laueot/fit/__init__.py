"""The joint fit of all grains, in torch: Sinkhorn-EM, its M-steps and calibration.
It moves the grains that it is given, and neither adds nor drops one."""
