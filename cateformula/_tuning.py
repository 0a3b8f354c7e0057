"""Every constant of the default estimator that is a choice, with its reason.

"By simulation" means on the designs of docs/benchmarks.md, with seeds below those reported.
Sizes are for standardised columns and responses. Guards against rounding stay with their code,
and a saved result holds those constants that its answers depend on.
"""

# Columns

TAIL = 0.01  # moments ignore this share at each end, so that outliers do not set the scale
FENCE = 3.0  # or whatever lies past Tukey's far fence, in interquartile ranges
CLIP = 4.0  # a column counts for no more than this in a product, or in a first search
VARIANCE_CLIP = 3.0  # or this in a model of variances, where its powers are higher

# The link

WARP = 2.5  # half of the waves' resolution lies within this many standard deviations
BEND_LIMIT = 5.0  # the quadratic goes on as a straight line past this
LEVEL_PAST = 0.5  # and the link is level past this share of the range, beyond either end
# Waves and reach at the start, by dimension: enough for a smooth link, and quick.
COARSE_SERIES = {0: (0, 0), 1: (16, 0), 2: (8, 4), 3: (8, 3), 4: (8, 3), 5: (8, 2)}
MOST_WAVES, MOST_INTERACTIONS = 54, 260  # bound the cost of a pass over the rows
LAST_WAVES, USED_SHARE = 3, 1 / 3  # the series grows by half when its last features are this used
ROWS_PER_FEATURE = 3  # and only while the rows outnumber the features by this much
CONSTANT_VARIANCE = 1e3  # flat, for a response of variance 1
START_LINE_VARIANCE, START_CURVE_VARIANCE = 0.5, 0.05  # learned from here on
# Each group keeps this many degrees of freedom: few in the estimate, and in its intervals enough
# to allow for a bend too faint to be estimated. By simulation.
LEAST_DEGREES, CAUTIOUS_DEGREES = 0.3, 1.0
# The prior on how fast variance falls with frequency: from nearly white to nearly quadratic.
DECAY_MEAN, DECAY_SD, DECAY_RANGE = 0.7, 0.4, (0.05, 1.5)
LEAST_RESIDUAL_SHARE = 0.2  # of the rows, as degrees of freedom for the noise of an overfit

# The indices

CORRELATION_PRECISION = 4.0  # indices may be correlated, with a prior s.d. of 0.5
LEAST_EIGENVALUE = 0.02  # of their correlation matrix; below it two indices are one
# The small coefficients together may make up this share of an index's variance, or one column's
# share if that is less. It is never learned, so that no column is ruled out and the shrinkage
# fades as the sample grows.
MINOR_SHARE = 0.1
LEAST_MAJOR_RATIO = 4.0  # keeps the large coefficients' variance apart from the small ones'
PRIOR_DAMPING = 0.25  # the old prior's part in each update, without which it can oscillate
LEAST_TABLE_RATIO = 3.0  # in the coefficient table, the prior takes at most a quarter off
INDEX_CHARGE = 0.75  # times log n, against each index; growing makes it consistent. By simulation.
MOST_LEVERAGE = 0.9  # so that leaving out a row that is fitted alone stays finite
WEAK_ANCHOR = 3.0  # below this z statistic, a ratio to the anchor is far from normal

# The search. These trade time for precision: benchmarks/accuracy/approximation.py checks them.

TOLERANCE = 0.01  # a step's squared length, as a share of the fit's own squared error
PART_TOLERANCE = 0.1  # the same on a part of the rows, whose own error the next steps remove
MOST_TUNINGS = 10  # of the link's prior at each step; one is enough unless the noise is falling
STALLED_LENGTH = 1.0  # a step this short that gains nothing has converged too
STEP_SHARES = (1.0, 0.4, 0.1)  # tried in turn
MOST_STEPS, TRIAL_STEPS = 40, 2  # in all, and before choosing between two starts
LATE_GAIN = 8.0  # deviance that a fit may yet gain, over the steps taken, beyond its next step's
FAR_OFF = 0.25  # slopes this stale are computed again before they are used
STALE_DEVIANCE, FRESH_ENOUGH = 0.3, 0.02  # the error that staleness may add, and its floor
SETTLED_RATIO = 0.2  # a change in the log design effect that is not worth more steps
START_ROWS, START_ROWS_PER_COLUMN = 2500, 20  # longer data are first searched on a part
START_SIGNAL = 150.0  # which must hold this much chi-square for the new index
THOROUGH_PARTS = 4  # within this many times that size, every start is tried
MIDDLE_PARTS = 8  # the next steps are taken on one row in this many
# One more index shows promise if some start, or some column's product with a shape in the indices,
# has this many times its charge in chi-square. With less it seldom pays for its link.
LEAST_PROMISE, PROMISE_WAVES = 3.0, 4
PLAIN_ROWS = 10_000  # show whatever explains a hundredth of the variance, at a chi-square of 100
SHORTLIST = 7  # columns whose pairs are all tried as starts
SCREEN_WAVES, SCREEN_RIDGE = 7, 0.5  # the rough link that scores a start
MOST_OVERLAP = 0.95  # a start with this share inside the held indices is not new
UNLIKE_STARTS = 0.7  # the second start's largest correlation with the first

# Terms that a model has missed

DEGREE = 6  # curves for each column: enough for a wave or a kink
TERM_RIDGE = 1 / 5.0**2  # a prior s.d. of 5, which matters only where arms are separated
MOST_TERMS, ROWS_PER_TERM = 36, 20  # bound the cost and the overfit
TERM_ROUNDS, TERM_CANDIDATES = 6, 12  # passes over the rows, and terms checked exactly in each
TERM_MARGIN = 1.0  # over 2 log(terms): noise then passes in about one sample in ten
CELL_DEPTH, CELL_BEAM = 4, 3  # thresholds in a cell, and cells that are pursued at each depth
CUTS_PER_COLUMN = 64  # as many independent tests have the largest statistic that all its cuts have
CUT_BINS = 37  # on which cells grow; a prime, so that no edge falls at a half or a quarter
SIGMOID_WIDTHS = (0.1, 0.03, 0.01)  # by which a threshold on an index is approached
MISSED_SHARE = 0.05  # terms that explain this share of the residuals have distorted the indices

# Steps 1 and 2

NUISANCE_MAX_DIM = 3  # a small max_dim for the effect must not starve the models that adjust it
ROWS_PER_COLUMN = 4  # an arm with fewer takes its index from the pooled regression
POOLED_UNITS = 2500  # with this many in every arm, pooling adds nothing but time
PROPENSITY_BOUND = 0.01  # the usual one: no row stands for more than a hundred
RARE_ARM_BOUND = 0.1  # or this share of an arm's own share, where the whole arm is rare
POOR_OVERLAP_SHARE = 0.02  # a row or two past the bounds is usual; more than this is not
EXTRAPOLATION_ERROR = 1.0  # of a model where its arm has no rows, in that arm's standard deviations
RARE_CHANCE = 0.05  # where overlap is poor, too few rows are this unlikely to show their noise
# Bounds on a row's modelled variance over the typical one. Too low a variance does more harm.
LEAST_VARIANCE_RATIO, MOST_VARIANCE_RATIO = 0.1, 100.0

CALIBRATION_Z = 3.0  # a learner is corrected only when held-out rows fault it this plainly
UNEXPLAINED_PROPENSITY = 0.02  # past this share, a known one is not a function of the columns
LEAST_REPLICA_SHARE = 0.1  # with fewer repeated rows than this, no fit can lean on the repeats
FOLDS = 5  # for the user's learners: the usual number
# Shrinking L dummies biases an average by about L / root n standard errors, times a third. From
# this many times root n they are absorbed, and from the second number if they are the clusters.
MANY_DUMMIES, FEW_DUMMIES = 0.5, 4
# Rows of a group up to this size count as one unit, if this share of the rows are in such groups.
# In larger ones, taking rows as independent understates a variance by under 8%.
SMALL_GROUP, LEAST_SMALL_SHARE = 12, 0.1
# A row's imputed effect is partly its group's. Below these shares that is ignored: for every
# column, and for dummies. The slopes that they attenuate err by no more than that share.
LEAST_MIXING, SLIGHT_MIXING = 0.01, 0.05

# Doses, ratios and quantiles

HEAP_SHARE = 0.05  # with this share of the rows, the lowest dose may have an outcome of its own
DOSE_BINS, ROWS_PER_BIN = 20, 30  # fine enough that little confounding is left within a bin
FEWEST_KNOTS, MOST_KNOTS = 3, 12  # of the curve, when they are chosen
SPARE_KNOTS = 2  # added to that choice. By simulation.
FAR_DOSE = 0.25  # of the knots' span: doses past them by more are a tail
# A row's propensity for a dose, or its dose's spread, over the usual: two arms' bound, over 1/2.
LEAST_DOSE_RATIO = 0.02
ROWS_PER_DOSE_COLUMN = 4  # with 2, the average slope errs by more than its standard error says
LEAST_DOSE_RESIDUAL = 1e-3  # of its spread; with less left by the covariates, it is one of them
LEAST_RATIO_LEVEL = 0.02  # of the mean outcome: below this, a ratio is all noise
# A ratio is linearised again while its log moves this far, which leaves an error under 0.001.
RATIO_MOVE, MOST_LOG_RATIO = 0.25, 3.0
FEWEST_OUTCOMES = 5  # with fewer distinct values, a quantile is a step and not a curve
DISTRIBUTION_WAVES = 3  # in the rank of an arm's mean, for its chance to be below a threshold

# The combination

STEP_KNOTS = 16  # for each column, so that a threshold is placed to within 6% of the rows
STEP_PARTS = 4  # a step in use is tried this many times sharper, again in each pass
PROGNOSIS_WAVES = 6  # as many curves as a column has
MOST_PROGNOSIS_NOISE = 0.5  # of its variance: past this it is more noise than signal
LEAST_SKEWNESS = 1.0  # below this, an outcome is too far from its floor for ratios to show
RATIO_MODEL_PRECISION = 0.5  # per column: the log ratio's baseline has a prior variance of 2
RATIO_SD = 0.3  # an effect that follows a constant ratio may be this much steeper or flatter
# Prior odds of each kind of pattern. Even, but halved for those that refine another. A curve is
# all of a column's shapes and a bend is one of them, so those two split their half.
PATTERN_SHARES = {
    "line": 1.0, "step": 1.0, "slopes": 1.0, "levels": 1.0, "prognosis": 1.0, "ratio": 1.0,
    "curve": 0.25, "bend": 0.25, "product": 0.5, "cell": 0.5,
}  # fmt: skip
# A pattern's prior chi-square is 4, 16, 64, ..., each half as likely as the last: Cauchy's tail,
# from the size that can just be seen. Errors by simulation barely change from 4 to 16.
SMALLEST_SIZE, N_SIZES = 4.0, 8
PLAIN_SIZE = 2  # the one of those, counted from 0, that stands for a pattern barely shrunk
LAYER_CHANCE = 0.5  # of a first pattern, and of one more: a false one costs as much as a missed one
# Stated probabilities start from these odds, so that they turn about where a 5% test does:
# it is the Bayes factor that Sellke, Bayarri and Berger give to p = 0.05.
CONSTANT_ODDS = 2.5
BLEND = 0.5  # from Bayes's weights to stacking; Dai, Rigollet and Zhang show that half is best
# These trade time for precision.
PATTERN_CANDIDATES, PATTERN_ROUNDS = 18, 4  # terms and steps taken in each pass over the rows
NOISE_DROP = 0.9  # a fall in the residual variance to this share is worth another pass
MOST_PARENTS, PARENT_STRENGTH = 6, 4.0  # patterns that are split into cells, and their chi-square
MOST_LAYERS, LEAST_LAYER_CHANCE, LAYER_SWEEPS = 20, 0.02, 30
LEAST_MEMBER_WEIGHT = 0.01

BOUND_KNEE = 0.5  # a risk difference follows the fit up to here, and then bends towards 1
BOUND_START = 0.9  # the first fit is pulled in to this, where the bend still has a slope

# Intervals and tests

OUTSIDE_DRIFT = 2.0  # outside the data, the least change per s.d., in the average's standard errors
MOST_COLUMNS_FOR_ALL_PRODUCTS = 15  # past this, their joint test costs much and has no power
# Past twice this many units, a sandwich sums over this many, drawn by their influence. That moves
# a standard error by about 2%.
VARIANCE_UNITS = 20_000
RECHECKED = 8  # of the largest statistics, with the clusters' variance
TEST_DRAWS, TEST_GROUPS = 2000, 200  # a p-value of 0.05 then has a Monte Carlo error of 0.005
LEAST_EXCEEDANCES = 40  # below this many draws, the p-value follows the analytic tail
REAL_Z = 2.0  # a coefficient, or its gap to the anchor, this large is as likely as not to be real
