"""The criteria that users do not set, by the evidence that reads them.

They follow from a method or from the floats, and suit every model. Stores do not record them.
"""

# Floats and solvers.

#: In units of the last place: what a year of a few dozen operations may lose.
ROUNDING_ULPS = 64
#: The floor lies this far above the least float, so that a year's losses do not underflow.
ABOVE_UNDERFLOW = 1e8
#: A year's error is at most this many of a solver's tolerances.
SOLVER_SLACK = 10
#: A solver's loosened tolerances. Each tenfold one saves a third of a fifth-order solver's steps.
CHAOS_RTOL, ORDER_RTOL = 1e-5, 1e-6
#: A return this close may be kept from closing by a loose solver's errors alone.
LOOSE_RETURN = 100 * ORDER_RTOL
#: Moments of a season at which the field is read: for its divergence, its rounding, and for 0/0.
VOLUME_PHASES, ROUNDING_PHASES, SINGULARITY_PHASES = 4, 32, 64
#: The longest cycle whose years are replayed, once they repeat to within a solver's noise.
LONGEST_REPLAY = 4
#: In that noise: the most that a drift may add up to in the years that are replayed.
REPLAYED_DRIFT = 64

# The budget.

#: Rounds stop growing while this many still fit in the budget.
LEAST_ROUNDS = 8
#: With less than this many rounds of the present length left, weaker evidence must do.
LAST_ROUNDS = 3
#: The e-folds that an exponent needs, to have had its effect.
EFFECTIVE_E_FOLDS = 8
#: In first rounds: the shortest window that gives a chaotic exponent, or a torus, worth reporting.
LONG_WINDOW = 32
#: Long windows that chaos still takes once its wait is over: a test, two to describe it, a test.
CONFIRMING_WINDOWS = 4
#: In `chaos_growth`: after a window with so many e-folds, one as long will show chaos again.
STRONG_CHAOS = 2

# The closest return.

#: In `cycle_reach` for each entry: a return this near is worth Newton's method without more ado.
NEAR_RETURN = 10
#: A year whose scarcest population is this far below its best is a poor start for Newton's method.
POOR_START = 1e-6

# Newton's method.

#: Near a bifurcation the steps only shrink by a third each, for a dozen iterations.
NEWTON_ITERATIONS = 24
#: The first two steps may be this long, for the state's size. Each later one must shrink by this.
LONGEST_STEP, STEP_SHRINKAGE = 4, 0.9
#: A step of this share of the orbit's size has left the equilibrium that the orbit is near.
LONGEST_STEP_TO_REST = 0.5
#: Newton's method leaves an error of up to this many of its last step, where it converges slowly.
ERROR_IN_LAST_STEPS = 10
#: A population that a step takes below this share of its start is exactly zero.
VANISHED_SHARE = 1e-9
#: A state repeats if it is within so many units of the last place. In float32 that margin would
#: take an orbit that is still settling for one at rest, so it has a ceiling.
REPEATING_ULPS, MOST_REPEATING = 512, 5e-7
#: A variable that others feed with more than this gain is measured by their rounding.
FEEDING_GAIN = 1e4
#: A cycle that moves this much farther than the map is pushed has a multiplier of 1.
ISOLATION = 1e4
#: On a large state, steps at the limit of stability leave ripples of up to this many times a
#: year's usual error.
RIPPLES = 10
#: The most entries for which the whole monodromy matrix is formed.
DENSE_LIMIT = 32
#: Vectors enough for the multipliers that matter, and few enough to square their matrix often.
KRYLOV_SIZE = 24
#: However rough a year is, a Krylov space is made invariant to this.
ROUGHEST_KRYLOV = 1e-6
#: The share of the residual that a step in a Krylov space may leave.
INEXACT_STEP = 1e-5

# A cycle or an equilibrium, and the approach to it.

#: In `cycle_tolerance`: how far from 0 a multiplier's logarithm must be to have a sign, and how
#: near two states must be to count as one.
STABILITY_MARGIN, SAME_STATE = 10, 100
#: An estimate of the multiplier counts only if the orbit's own exponent is within this share of it.
ESTIMATE_AGREEMENT = 0.1
#: An entry that was this many times its present size a moment ago is in a trough, and not dying.
TROUGH_DEPTH = 1e3
#: The map is nearly linear where Newton's first step is off by less than this share of the
#: contraction in a period.
NEARLY_LINEAR = 0.1
#: The orbit's exponent, over the cycle's, where the cycle governs it.
SLOWEST_APPROACH, FASTEST_APPROACH = 0.75, 1.25
#: Probes at shares of the way from the cycle to the orbit. The first stands for the linear map, and
#: the rest double from the second up to 1.
APPROACH_PROBES, LINEAR_PROBE, FIRST_PROBE = 5, 1 / 64, 1 / 8

# A window with a tangent.

#: A solver's errors give an invariant curve an exponent of up to this many tolerances.
EXPONENT_NOISE = 30
#: How far from 1/t the growth within a window may be, for shear.
SHEAR_SLACK = 0.2
#: The middles of two windows lie from three quarters of a window to a whole one apart.
LEAST_WINDOW_GAP, MOST_WINDOW_GAP = 0.65, 1.15
#: An orbit that contracts by fewer e-folds in a window is not about to reach a cycle.
IDLE_E_FOLDS = 0.25
#: Of a chaotic exponent: what a window on the same set is unlikely to fall below.
REGULAR_SHARE = 0.15
#: The e-folds by which shear and the shape of a regular set may change a tangent in a window.
REGULAR_E_FOLDS = 4

# An invariant curve.

#: How much more a squared distance across the curve counts than one along it. This keeps the
#: far side of a thin loop from passing for a neighbour.
ACROSS_WEIGHT = 400.0
#: Returns within this slope of the tangent lie on one smooth line through the start; within the
#: second, perhaps on a line that the orbit is still drifting to.
IN_LINE, ROUGHLY_IN_LINE = 0.04, 0.5
#: The length of a curve over its extent. Returns on a torus imply a far longer one.
LONGEST_CURVE = 10.0
#: A window is looked at so many times: after so many years, after four times as many, and so on.
CURVE_LOOKS, FIRST_LOOK = 4, 256
#: Starts round an angle's circle, between which a smooth map's turns change by less than a half.
ANGLE_PROBES = 8

# An invariant curve of a costly model.

#: The most e-folds by which a tangent may change in the window before its returns are followed.
CIRCLE_E_FOLDS = 2
#: Of the years left: what following them may take. The rest is for other evidence.
CIRCLE_BUDGET = 0.75
#: Both nearest returns take more years than this. Longer cycles show in the slopes and slips.
LEAST_RETURN_TIME = 32
#: How far from 1 the slope of the map from one near return to another may be.
RETURN_SLOPE = 0.1
#: The share of its slip past a period that an orbit may lose on the way to the next phase.
MOST_SLOWING = 0.25
#: An orbit that will lock with a multiplier μ slips by at most |log μ|/π of that way in a period.
LEAST_SLIP = RETURN_SLOPE / 3

# Chaos and tori.

#: Each stretch of a run offers its nearest return, and the nearest of those are kept. Twelve times
#: share a factor by chance once in four thousand.
CLOUD_STRETCHES, CLOUD_RETURNS = 32, 12
#: On an attractor the two halves of a long run do not differ in size by this factor.
TREND = 100

# Absent populations.

#: Beside the most that it has been, a population this small may be on its way out.
SUSPECT_SHARE = 1e-2
#: A suspect still falls if its peak drops below this share from one half of a run to the next.
STILL_FALLING = 0.75
#: In windows. A rare population's exponent converges more slowly than the attractor's evidence did.
RARITY_WINDOWS = 4
#: Powers of the last place. Below the first share of its greatest size, or below the second in any
#: units, a population is examined for rounding. They decide only that.
TINY_SHARE_POWER, TINY_POWER = 3 / 8, 3 / 4
#: A miss this many times the change in the slope is rounding, and not curvature.
BEYOND_CURVATURE = 30

# A flow's loops.

#: Loops enough for a variable to show that it turns or swings more than once.
OBSERVED_LOOPS = 4
#: An angle marks the loops if it makes more turns than this in them; another variable, if it
#: crosses its range more often than this.
LEAST_TURNS, LEAST_CROSSINGS = 1.5, 2.5
#: A variable that swings by less than the first, or a population below the second, marks no loops.
LEAST_SWING, LEAST_POPULATION = 1e-6, 1e-3
#: Of the variable's range. On a flatter plateau, rounding decides when the maximum comes.
LEAST_SHARPNESS = 1e-3
#: A loop with no crossing may take thousands of steps, so it gets this share of the budget, and so
#: many times that while other variables are still being tried.
BUDGET_WITHOUT_LOOPS, WHILE_TRYING = 1 / 256, 4
#: In a round: an orbit that has contracted by this many e-folds should be on its cycle, and a
#: tangent that has grown by this many is probably on chaos.
CONTRACTED_E_FOLDS, GROWING_E_FOLDS = 50.0, 2
#: A loop that contracts by this share of the e-folds that floats span may have underflowed. Its
#: exponent is measured over so many periods.
STEEP_SHARE, STEEP_PERIODS = 0.8, 16

# Drivers that never repeat.

#: In first rounds: the years that only let transients pass.
FIRST_DRIVEN_ROUND = 4
#: The batches of a round. A standard error is then itself known to a tenth.
BATCHES = 64
#: Shorter rounds may hide a slow fluctuation beneath the fast ones.
LEAST_NOISY_ROUND = 512
#: Batches that are more alike than this are too short for their error, or hold a trend.
MOST_BATCH_CORRELATION = 0.5
#: A mean whose error is within so many of a year's roundings is steady, however they correlate.
STEADY_ROUNDINGS = 64
#: Under a rhythm an exponent converges slowly where a slope passes through zero. Once a round is so
#: many times the first, it may still change by this share.
SLOW_ROUND, DRIVEN_EXPONENT_SHARE = 16, 1e-3
#: A population that has been below this share of its greatest size is tested for growth when rare.
RARE_SHARE = 1e-6
#: Such a test may take rounds of this share of the budget, even once the budget is spent.
LATE_TEST_SHARE = 1 / 4
#: The autocovariances to which a spectrum is fitted.
LAGS = 12
#: They are taken over about this share of the years of the statistics, and over so many at least.
SPECTRUM_SHARE, LEAST_SPECTRUM_YEARS = 1 / 4, 1024
#: A spectrum's logarithm has a sampling error of about twice the root of its order over its years.
PEAK_MARGIN = 4

# Gradients. A gradient is measured by itself, or by its variable's size over its parameter's if
# that is more: so these bound the errors of elasticities.

#: The most by which two windows on a curve may differ, or a cycle's tangent fail to close.
GRADIENT_TOLERANCE = 2e-5
#: How nearly the exponent that is differentiated must be the one that was reported.
SAME_EXPONENT = 1e-4
#: The same for a mean along a curve, over its size.
SAME_MEAN = 1e-2
#: In first rounds: the years of the first run along a path. Each later one is so many times longer.
FIRST_PATH, PATH_GROWTH = 32, 4
#: One batch that has this share of the scatter shows a heavy tail, which has no standard error.
MOST_BATCH_SHARE = 1 / 4
#: The relative change of a parameter over which a path's derivative is checked for missed jumps:
#: under noise; and on a curve, which a greater one would take across tongues.
NOISY_CHECK_STEP, CURVE_CHECK_STEP = 2e-2, 1e-3
#: That check may miss this share beyond the error.
MISSED_SHARE = 1e-4
