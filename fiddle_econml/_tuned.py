"""Every constant of the default estimator that was set by simulation, in the order of docs/method.md's steps.

None of them has a theorem behind it. Each was chosen by trying a few values on the development seeds of the
designs in docs/benchmarks.md, and the comment names the designs that decided it. One set serves every data
set.

Constants that follow from theory or a reference, numerical guards, and limits on time or memory stay beside
the code that uses them, and say so there. The rules that guess a raw column's kind are in docs/columns.md.
"""

# Step 1, the factors. Set on the paper's factor designs and on real tables of genes, pixels and words.

FEW_COVARIATES = 30
"""With at most this many columns there is nothing to diversify, and the networks read them all."""
EIGENVALUE_GAP = 1.25
"""An eigenvalue that is this many times the next one ends a group of factors."""
EIGENVALUE_CLIFF = 5.0
"""This many times the next one leaves no doubt about the number of factors."""
FLAT_SPECTRUM = 2.0
"""The ten eigenvalues after the factors are noise if they fall by less than this factor."""
UNEQUAL_NOISE = 1.5
"""They are noise too if they are within this factor of the ten largest idiosyncratic variances."""
ABOVE_NOISE = 3.0
"""More eigenvalues are computed while the last is this many times the edge of the noise."""
REFINEMENT_GAIN = 1.25
"""The factors are refined if the noise's Fisher information is this many times a Gaussian's."""
NEGLIGIBLE_FACTOR_ERROR = 0.02
"""They are not if their error variance times sqrt(n), about its bias in standard errors, is smaller."""
SQUEEZED = 15
"""A column gets a rank copy at this many standard deviations per gap between deciles. A normal one has 3."""
SKEWED = 0.3
"""All columns get one if most have at least this skewness, by Kelly's measure."""
OUTLIER_Z = 7
"""So does a column with a value this far out,"""
OUTLIER_VARIANCE = 0.15
"""if that value makes this fraction of its variance."""

# Step 2, selection. Set on the paper's designs, the ACIC 2016 contest and IHDP.

ROWS_PER_TERM = 5
"""With fewer, the residuals understate the noise too much to judge a further term."""
ROWS_PER_SLOPE = 10
"""With so many, a free slope for every column costs about 5% of the interval's width."""
MOST_SLOPES_PER_ROW = 0.25
"""Beyond this, the noise of free slopes outweighs the bias of shrinking them."""
DISTINCT_KNOTS = 10
"""A variable's 31 knots are strongly correlated, and are priced as this many alternatives."""
FAMILIAR_FRACTION = 0.2
"""A term that needs no new column enters first if its surplus is this fraction of the best."""
FEWEST_SUPPORTING_ROWS = 8
"""A term that effectively rests on fewer rows is not selected."""
DOUBTFUL_SANDWICH = 1.5
"""A sandwich variance that is this many times the model's is computed again, with rows left out."""
FEW_CLUSTERS = 16
"""With G clusters a z-score has Student's tails, and prices rise by the factor 1 + 16 / G."""
FALSE_ALARMS = 0.01
"""Expected in the screen for curves, and in that for pairs. Each costs a further selection."""

# Step 3, the score test. Set so that it seldom fires on the paper's designs, and does on real tables.

OUTCOME_Z = 2.5
"""The z-score from which the outcome has random effects."""
JOINT_Z = 3.0
"""The z-score from which the treatment shares them."""
CHANCE_Z = 2.0
"""So much of a z-score is taken for noise when it is turned into a bias."""
UNDETECTED_Z = 0.5
"""A bias that would show as this z-score is reported as possible, whatever the test finds."""
PRICE_BESIDE_RANDOM_EFFECTS = 2.5
"""A term that was selected without random effects must pass its price this many times to stay with them."""

# Step 4, the random effects. Set on real tables of genes, pixels, signals and words with simulated outcomes.

PRINCIPAL_COMPONENTS = 64
"""The most that a table's first variance component has."""
COLUMNS_PER_PRINCIPAL_COMPONENT = 4
ROWS_PER_PRINCIPAL_COMPONENT = 10
FEWEST_BASIS_COLUMNS = 15
"""A basis with no more columns is left to selection."""
SMALLEST_MAGNITUDE = 0.02
"""In standard deviations. The magnitude basis is logarithmic above it."""
KERNEL_COORDINATES = 30
KERNEL_CENTRES = 500
KERNEL_BANDWIDTH = 0.5
"""The squared bandwidth, over the median squared distance between rows."""
FIRST_OUTCOME_VARIANCE = 0.8
"""Of all the outcome's components together, in units of the noise. REML starts there."""
FIRST_TREATMENT_VARIANCE = 0.5
"""The same for a treatment, as a multiple of the outcome's kernel."""
LEAST_TREATMENT_VARIANCE = 0.1
"""Below this multiple it cannot be measured, and the correction's prior assumes this much."""
OUTCOME_REML_STEPS = 5
TREATMENT_REML_STEPS = 2
DOSE_REML_STEPS = 4
REML_DAMPING = 0.05
"""Added to the eigenvalues of the scaled information, as in Levenberg and Marquardt's method."""
REML_LARGEST_FALL = 5.0
"""The factor by which a variance may fall in one step."""
REML_LARGEST_RISE = 4.0
FEWEST_LOST_OUTCOMES = 20
"""An arm that has lost fewer can neither shape random effects for being observed, nor cause much bias."""
SLAB_LEAST_SIZE = 4.0
"""The least variance that the slab adds to a z-score."""
SLAB_LARGEST_FRACTION = 0.2
SLAB_EVIDENCE = 4.0
"""The gain in log likelihood at which the slab gets half of its weight."""

# Step 5, the small network. Set on the paper's designs and the ACIC 2016 contest.

GROUP_PENALTY = 0.01
"""On each input's outgoing weights. It is divided by sqrt(n)."""
SMALL_AVERAGING = 0.96
"""The decay of the running average of the weights."""
SMALL_PATIENCE = 4
"""Rounds without a better held-out loss, after which training stops."""
OPTIMISM_PER_TERM = 10.0
"""The chi-square by which a selected term flatters the fit, which is about its price."""
NETWORK_Z = 3.0
"""The z-score from which the network's held-out predictions count."""
PRICE_BESIDE_NETWORK = 1.5
"""Once the network is in, a term must pass its price this many times to stay."""
LEAST_ARM_NOISE = 0.01
"""Of the pooled noise, so that no arm takes all the weight."""

# Step 6, the first correction. These are prior standard deviations of how the correlation between the
# outcome's and the treatment's random effects differs from its common value. Set on the same real tables as
# step 4.

CORRELATION_BY_COMPONENT = 0.15
CORRELATION_IN_SLAB = 0.3
CORRELATION_BY_ARM = 0.15
CORRELATION_PER_ARM = 1.0
"""In place of that, if `per_arm` asks for a model of each arm."""
CORRELATION_OF_UNCERTAIN_PART = 0.5
"""For as much of a component as its variance's standard error."""

# Step 6 under poor overlap. Set on ACIC 2017, and on simulations whose effect varies with the propensity.

UNLIKELY_ARM = 0.04
"""A row has no counterparts in an arm if its propensity is below this times that arm's fraction."""
WITHOUT_COUNTERPARTS = 0.05
"""The fraction of such rows from which the outcome model gets its walks along the propensity."""
FEWEST_ASSIGNMENTS = 80
"""With fewer independent decisions on the treatment, the walks and the forests would fit each one."""
WALK_STEPS = 20
FARTHEST_LOGIT = 7.0
"""The drift ends here, since an arm that a rule excludes would otherwise be arbitrarily far away."""
COMMON_WALK = 0.3
"""The prior standard deviation of each step that all arms share, in those of the outcome."""
DRIFT = 0.15
"""The same for an arm's drift from the others, over one unit of the logit."""

# Step 7, the second correction. The deep network's were set on long real tables, and the forests' on three
# tables with real outcomes: wealth, visits and delays.

DEEP_ROWS_PER_COLUMN = 10
"""The deep network needs so many rows to add anything,"""
DEEP_ROWS = (3000, 10_000)
"""within these bounds."""
DEEP_ROW_PASSES = 1e6
"""Rows times epochs,"""
DEEP_EPOCHS = (10, 24)
"""within these bounds on the epochs."""
DEEP_FULL_PASSES_ROWS = 100_000
"""Beyond so many rows the epochs fall as the batch grows, so that the steps stay as many."""
DEEP_WIDE_WIDTH = 24
"""Of the first layer, beyond a thousand columns."""
DEEP_LEARNING_RATE = 6e-3
DEEP_WEIGHT_DECAY = 0.1
DEEP_AVERAGING = 0.95
DEEP_PATIENCE = 2
EXTRAPOLATION = 0.8
"""The path from the best held-out loss to the end of training is followed this much further."""
DEEP_CHANCE_EVIDENCE = 2.0
"""A sum of squared z-scores up to this is taken for noise. Under no effect its mean is 1.5."""
FOREST_CANDIDATES = 12
"""Of a wide table, the forests may read so many selected columns, and so many others."""
FOREST_PAIR_LEVEL = 0.05
"""Of the test that either model's residuals vary with some pair of those. This saves time."""
FOREST_BLOCK_SCORES = 3
"""The principal components through which they read a block of words or codes."""
FOREST_FEWEST_ROWS = 300
FOREST_ROW_PASSES = 2e5
"""Rows times trees,"""
FOREST_TREES = (12, 40)
"""within these bounds on the trees."""
FOREST_IN_BAG = 0.63
"""The fraction of the units that each tree is grown on, which is as many as a bootstrap sample holds."""
FOREST_LEAF = 2
"""The fewest in-bag rows in a leaf. Leaves of ten removed less of the bias."""
FOREST_COLUMNS_TRIED = 0.5
"""The fraction of the columns that each split chooses among."""
FOREST_BOUND = 2.5
"""In standard deviations, of the residuals that the trees are grown on."""
FOREST_PILOT_Z = 2.0
"""The least sum of the two forests' z-scores in a long table's first pilot sample. This saves time."""
FOREST_Z = 4.0
"""The least sum of those two and the move's. About one correct model in a hundred passes it."""
FOREST_MOVE_Z = 4.0
"""A move beyond this is enough alone. Where only the treatment had steps, 22 draws gave at most 2.6."""
FOREST_CHANCE_EVIDENCE = 1.0
FOREST_EXTRAPOLATION = 1.4
"""Weak forests removed about half of the bias, so their shift is multiplied by this."""
FOREST_STRENGTHS = (3.0, 5.0)
"""Between these z-scores that factor falls to one, since strong forests removed nine tenths."""
LEFTOVER_Z = 2.0
"""The z-score from which what both residuals still have in common raises a warning."""

# Step 8, the interval. Set for coverage on real tables with simulated outcomes.

BIAS_LEFT = 0.35
"""The fraction of a correction's move that is taken to be left as bias."""
LEFT_AFTER_FORESTS = 0.5
"""The fraction of the deep network's squared bias that counts once the forests have followed it."""

# The shape of a curve. Set on counts, doses with a mass at zero, and responses that vary with a confounder.

MOST_FURTHER_TERMS = 4
"""Of the dose; and as many modifiers of its response."""
JUMP_PRICE = 1.3
"""A jump in the curve must pass its price this many times."""
FIRST_MODIFIER_PRICE = 4.0
"""The squared z-score from which the slope varies with the expected dose."""
LOG_LINK_Z = 1.5
"""The z-score from which the logarithm fits an outcome better than the identity does."""
LOG_LINK_SPREAD = 0.5
"""With arms it is tried only if the outcome's standard deviation is above this fraction of its mean,"""
LOG_LINK_SKEWNESS = 1.0
"""and its skewness is above this. Otherwise the two links differ little, and this saves time."""
MISFIT_PRICE = 1.5
"""A term that the final curve lacks raises a warning if it passes its price this many times."""
