"""The parameters that change what the solver finds, each with its reason.

They are read where they are used, as `tuning.NAME`. Users' own choices are in `Settings`. The sizes
of tables and grids, and the limits on input, stand beside their code.
"""

import math

# THE EVIDENCE. All odds are natural logarithms.
# The prior odds against each further grain, and each kind of change to the stated set-up. Chance
# gives such a gain to fewer than one search in 20,000.
DECISIVE = 10.0
# A complete grain with these odds is not tried against zones and sublattices, which are slow.
CLEAR = 100.0
# Single-grain fits this close are alike: they differ by that much from one start to the next.
TIE = 2.0
# The shares of its reflections that a grain may show: from all, over the third that the ghost of a
# twin shows, down to a list of only the brightest peaks.
DETECTION_RATES = (0.95, 0.7, 0.35, 0.12, 0.04, 0.012)
# The fewest spots that show a grain's completeness, or its five strains besides its orientation.
FEW_SPOTS = 8
# The fewest spots that show something about a detector or the intensities. A local estimate also
# leans on the overall one with this weight.
ENOUGH_SPOTS = 20
# A sublattice of any other index lies within one of these, or is too sparse to mislead.
SUBLATTICE_INDICES = (2, 3, 5, 7)
# The zones that another lattice may share with a grain. With more, it is that grain.
MAX_ZONES = 12
# The strongest grains, or the best starts, that a proposal is tried on.
WITNESSES = 5

# MATCHES
# A spot this many σ from a model spot is as likely an outlier: the paper's L_out.
OUTLIER_SIGMAS = 3.0
# Pairs are listed out to here, which loses one true match in 25,000.
REACH_SIGMAS = 4.5
# In a crowd the reach shrinks, until it loses this share of the matches that rivals take anyway.
LOST_PER_RIVAL = 0.002
# The spots that a model spot is paired with, as in the paper.
MAX_NEIGHBOURS = 32
# Keeps the likelihood of noiseless spots finite.
FINEST_NOISE_RAD = math.radians(0.001)
# A stated noise is held, unless the search finds this many times as much.
MAX_UNDERSTATED = 1.6
# A pinned spot is paired with a model spot up to this far away.
PIN_REACH_RAD = math.radians(5)
# A match with a smaller probability is ignored in estimates.
NEGLIGIBLE = 0.05
# The pull of a spot that holds two reflections, whose centre is that of neither.
BLEND_WEIGHT = 0.1
# The weights that are tried for a spot's own error and its shape, in its covariance.
SHAPE_WEIGHTS = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
# Duplicates that nowhere add this share to the spurious peaks mislead no grain.
FAINTEST_DUPLICATES = 0.2
# A frame with less than this share of the usual spots is weak.
WEAK_SHARE = 0.7
# A blemish of the detector gives its spots within a square of this size.
FIXTURE_PX = 2.0
# Two spots touch within so many σ of their summed moments. The halves of an even bar are at 2.4.
TOUCHING_SIGMAS = 3.5
# Spots that are this much longer than broad are streaks, or parts of one.
STREAKED = 1.3

# CRYSTALS AND ORIENTATIONS
# A reflection with a smaller amplitude, in atoms, is extinct. Typing 1/3 as 0.3333 leaves less.
EXTINCT_AMPLITUDE = 0.05
# The atoms must be this many times less crowded in a setting, for it to beat the standard one.
CLEARLY_ROOMIER = 1.15
# Lattice directions this close are one: cells are typed with four or five digits.
SAME_DIRECTION_DEG = 0.025
# Orientations this close are one grain, from one fit or one point of a scan to the next.
SAME_GRAIN_DEG = 0.25
# A twin is named within this angle of its law, or less among so many grains that chance would do.
TWIN_TOLERANCE_DEG = 0.5
# A fit can take up so much of a distortion. A grain that is farther off is a wrong one.
ROUGH_DEG = 1.0
# Beyond the smear of any pattern that still indexes: grains farther apart are distinct.
CLOSE_DEG = 3.0
# A lattice this close to a higher symmetry gives patterns that a coarse search can confuse.
PSEUDO_SYMMETRY_DEG = 5.0
# The twin rotations that each candidate is tried against. Four are those of Σ3 in a cubic lattice.
RELATED_ROTATIONS = 6

# THE JOINT FIT
# Prototypes start near their optimum, and more heat would merge subgrains.
FIRST_TEMPERATURE = 1.5
# An iteration has converged at this gain in log likelihood: a fifth of a standard error.
MIN_GAIN = 0.02
# An M-step may be stretched by this factor. Below 2, it cannot lower the objective.
MAX_OVERSHOOT = 1.9
# The mean error of a marginal, at which a transport has converged.
TRANSPORT_TOLERANCE = 3e-3
# Odds above this would match a spot beyond the reach, and drown its rivals in float32.
MAX_MATCH_LOG_ODDS = 10.0
# Limits on outer loops, such as rounds of search and fit, and on inner ones, such as EM.
MAX_ROUNDS, MAX_ITERATIONS = 8, 40
# The spots that a test is made on, and those that a reported estimate is made from.
SMALL_SAMPLE, LARGE_SAMPLE = 10_000, 100_000
# With more spots than this, the fit after the first search lists their neighbours only once.
HUGE_SCENE = 1_000_000
# The spots of each grain that such a sample keeps, however many grains there are.
SAMPLE_PER_GRAIN = 50
# Poles times views times grains, that one estimate may trace.
MAX_RAYS = 500_000

# DETECTABILITY AND INTENSITY
# The chance of seeing a typical model spot, and the rise of its log odds for each octave of
# spacing, before any spot is seen.
FIRST_RATE, SPACING_SLOPE = 0.85, 3.0
# The rise for each e-fold of intensity, and the quantile of the volumes, for a grain not yet found.
INTENSITY_SLOPE, SMALL_GRAIN = 1.5, 0.1
# The spread of a regression's term that matters, and of one that may not.
WIDE_SPREAD, NARROW_SPREAD = 3.0, 0.2
# The classes along a detector's side, or across the band or the beam. Curves have finer ones.
COARSE_CLASSES, FINE_CLASSES = 12, 512
# The knots of a smooth curve, and of one that must follow the lines of a spectrum.
CURVE_KNOTS, LINE_KNOTS = 9, 65
# The degrees of freedom that are tried for Student's t, the scatter of log intensities.
FREEDOMS = (3.0, 5.0, 10.0, 30.0)
# The share of intensity outliers before any is seen: a few spots cannot show that there are none.
PRIOR_OUTLIERS = 0.25
# The least scatter of log intensities, and the least share of outliers, even without any noise.
NARROWEST_SCATTER, FEWEST_OUTLIERS = 0.02, 0.002
# Of the mean |F|²: a structure is not known well enough to promise less of any reflection.
WEAKEST_STRENGTH = 1e-4
# Between the misfits of one family's spots, so that none counts as more than ten observations.
MIN_FAMILY_CORRELATION = 0.1
# Fitted values for each spot, above which a spot's intensity would confirm the match it has taught.
MAX_LEVERAGE = 0.15
# The error of a log volume that nothing shows: about the spread among a metal's grains.
VOLUME_SPREAD = 1.5

# PHASES OF ONE LATTICE
# With a lower probability, a grain's phase is undecided.
DECIDED = 0.99
# By how much the slope of log intensity over log wavelength differs between grains, as they absorb.
ABSORPTION_SLOPE = 0.3
# The directions of one grain that its cell's size is told from.
SIZE_SPOTS = 600
# How far a log cell size from a spectrum may err beyond its noise, and each one's prior chance.
# No curves are quite right: the grains of a real iron sample scatter by 0.03.
SIZE_ERRORS, SIZE_ERROR_CHANCES = (0.01, 0.02, 0.04), (0.85, 0.13, 0.02)
# The odds that spots lie below the stated band fall by e for each such share of its wavelength.
BAND_ERROR = 0.025

# THE SET-UP. The errors that we expect of a stated one are the units of calibration.
SHIFT = 0.02  # of a detector's distance
TILT_RAD = math.radians(1)  # of a detector, an axis or the sample
DIVERGENCE_ERROR = 1.0  # of the nearest detector's distance over the source's, which is 1 in a lab
STEP_ERROR = 0.005  # of the stage's step
SLIP_MM = 0.5
SLOPE_ERROR = 0.2  # of a surface against the plane of a scan, in mm along the beam for each mm
DISTORTION = 0.005  # of a detector's half size
STRAIN_SPREAD = 0.01  # of a cell's ratios, and of a grain's strain: above any elastic limit
# The sizes that an unrefined strain may have, and in those units an unrefined part of the set-up.
# The latter are also those of absorption, as a log intensity across the sample.
STRAIN_SIZES = (0.0, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3)
FAULT_SIZES = (0.0, 0.01, 0.03, 0.1, 0.3, 1.0)
# In those units: a motion that the data cannot fix to the first is held, with the second as error.
MAX_ERROR, HELD_ERROR = 0.25, 2.0
# In σ of a typical residual: a pattern that is worth a fit, and one that is worth a note. Real data
# are never free of smaller ones.
MIN_EFFECT, NOTABLE_EFFECT = 0.1, 0.3
# The errors of a ruler and the eye: the log distance, the centre over the size, and the tilts.
ROUGH_DISTANCE, ROUGH_CENTRE, ROUGH_TILT_RAD = 0.2, 0.07, math.radians(2.5)
# The largest slip that is looked for. A lost step about the axis may have any size.
MAX_SLIP_DEG = 20.0
# A cell that must be strained by more than this is another lattice, and not a wrong distance.
MAX_STRAIN = 0.08
# Of a detector's half size. A larger distortion would let a wrong lattice fit.
MAX_DISTORTION = 0.1
# A superstructure may show only the reflections of a cell that is this many times smaller.
MAX_SUPERCELL = 9
# The highest Miller index that a spot is given on another lattice. Beyond it, any direction fits.
HIGHEST_INDEX = 12
# The busiest detectors that are tested for a distortion, which has 22 parameters on each.
MOST_DISTORTED = 8

# THE SEARCH
# Friedel pairs: enough to find a first grain with, and the most that spots are looked for from.
FIRST_REFLECTIONS, MOST_REFLECTIONS = 3000, 30_000
# Spacings are used down to where about a third of this share of the reflections is seen.
USEFUL_RATE = 0.08
# A seed is taken for one of a crystal's first poles, and is tested against the second number.
SEED_POLES, STRONG_POLES = 32, 100
# The families that a seed may belong to in a large cell, whose bright spots have high indices.
DEEP_FAMILIES = 50
# The model spots of a single-grain fit. In a crowd there are more.
FIT_SPOTS = 150
# The spots on a strong pole, for the pole figure to have peaks. With fewer, single spots vote.
MIN_PEAK = 1.5
# The share of the poles that may meet a spot by chance, which sets the tolerance of a vote.
CHANCE = 0.1
# The pole figure's blur is scaled by these in turn while sweeps find nothing, within this range.
BLUR_FACTORS, BLUR_RANGE_DEG = (1.0, 0.7, 1.4, 0.5), (0.02, 0.5)
# A rotation is fitted if it scores so many σ above the highest of chance. Lower ones seldom pay.
MIN_EXCESS = -0.4
# Once less than this share of some spots is still free, what rests on them is worked out again.
STALE_SHARE = 0.9
# A single-grain fit starts with matches of so many blurs, and narrows them by the factor.
FIRST_WIDTH, COOLING = 2.5, 0.82
# The peaks, or the single spots, that may fail in a row as seeds before the next sweep.
PEAK_SEEDS, SPOT_SEEDS = 32, 150
# A search gives up after failing for this many times the longest wait that ended in a grain,
# or once so many seeds have failed in a row.
PERSISTENCE, MAX_FAILED_SEEDS = 3, 1600
# Before a first fit, a sweep also fails if it adds less than this share to the finds. The last of
# thousands of grains turn up far sooner once a fit has cleared the pool.
TRICKLE = 0.005
# The brightest spots of a crystal or two, and of a crowd, that a detector's pose is found from.
POSE_SPOTS = (40, 300)
# The fewest and the most poses that are tried for it.
POSE_COUNTS = (30, 1200)
# The pairs of a spot and a pole that all their votes may cost, and the spots that give a density.
MOST_VOTE_PAIRS, DENSITY_NEIGHBOURS = 5e9, 6
# The shares of such spots that may be from one crystal.
OWN_SHARES = (0.04, 0.12, 0.35, 0.8)
# The sizes of the pole figures that a series' pose is found from, and the σ of a real peak there.
FIGURE_SIZES, MIN_SHARPNESS = (64, 128, 256, 512), 8.0
# SingleLaueOT's f_out, the paper's value for measured data, and its cooling for each iteration.
MAX_UNMATCHED, SOBOL_COOLING = 0.4, 0.85

# A RASTER SCAN
# The points that are fitted together. In a longer scan, so many also calibrate the set-up.
STRETCH_POINTS = 400
# The points of a stretch that are searched whatever they show, for a crystal that lies under all.
SEARCHED_POINTS = 8

# THE GRAINS' SHAPES
# What a Gaussian's centre and flux miss of a lumpy spot's, over the grain's size and its volume.
CENTRE_ERROR, FLUX_ERROR = 0.06, 0.03
# The relative error of a bright spot's second moments, and the ridge of the regression on them.
MOMENT_ERROR, MOMENT_RIDGE = 0.05, 1e-4
# The error of an ellipsoid's log volume, for a grain that is far larger than the blur.
ELLIPSOID_ERROR = 0.4
# The log odds that each spot must gain, for its grain to count as bent.
BENT_GAIN = 0.7
# Grains with a smaller variance than this share of the blur's show no shape.
RESOLVED = 0.15
# Sharp boundaries are placed far better than the blur is wide, so the grains' size sets the cells'.
CELLS_PER_GRAIN = 2000
# A grain is looked for out to so many σ of its ellipsoid, which itself ends at 2.2.
SHAPE_REACH = 3.3
# The reflections of each grain that are enough. Further frames are passed over.
SHAPE_SPOTS = 300
# The groups of frames that each half takes in turn, and its steps with double and with final cells.
SHAPE_SUBSETS, SHAPE_STEPS = 4, (16, 20)
# The share of a safe step that is taken, and the share of the last that is repeated.
SHAPE_STEP, SHAPE_MOMENTUM = 0.9, 0.7
# A step is halved where the frames give each cell of a rim only this much (counts over noise)².
FAINT_RIM = 20.0
# How far each step evens out the boundaries, and moves the volumes to those from the intensities.
SMOOTHING, VOLUME_TIE = 0.1, 0.1
# How far it draws a faint cloud together, and moves a stray shape back to its grain's centre.
GATHERING, CENTRE_TIE = 0.3, 6.0
# Blur and size trade against each other, so gaps of a cell or two are closed with this strength.
GAP_STEPS, GAP_CLOSING = 6, 4.0
# The widths of a blur's two halos, over that of its core.
HALO_WIDTHS = (2.5, 7.0)
# The share of a pixel's light that no model gets right, and Student's t for what is left.
PIXEL_ERROR, PIXEL_FREEDOM = 0.03, 25.0
# How far a spot may lie from its model spot, as when the stage wobbles.
SHIFT_PX = 0.3
# A finer kind of map must lower χ² on the frames that it has not seen by this share.
SHAPE_GAIN = 0.02
# In an estimate, a hollow in which no ball of so many mean radii fits is a gap between grains.
BRIDGED = 2.5
# How firmly its surface keeps to that of the grains' balls, against the pull of their centres.
FIRMNESS = 1.0
