"""The thresholds of the search on models, each with its reason.

Lengths are shares of each variable's range, and n counts the variables that can move. The values
were chosen on the costly sets of the benchmarks, on bbob, and on functions with poles.
"""

# Where it is used
CALLS_PER_VARIABLE, MOST_CALLS = 300, 2500
"""A budget is small up to the first times n + 1 calls in each lane, about where the usual solver
catches up. It is never small beyond the second, since each step takes milliseconds."""
MOST_VARIABLES, MOST_LANES = 32, 64
"""Beyond these, a model has too few points for its variables, or for one step's calls."""

# The points of a model
MOST_POINTS = 96
"""A model is fitted to 16 + 6n points, and this many at most. The work grows as their cube."""
CROWDING = 0.05
"""Points closer together than this share of the trust region are worth about as much as one."""
HORIZON = 10.0
"""Points beyond this many times the trust region would say more about other places than it."""

# The regression
REMAINDER_ROUGHNESS = 4.0
"""How quickly the remainders at two points become unrelated."""
OUTLIER = 100.0
"""A change of this many standard deviations is left out, such as a penalty of 1e10."""
FREE_SLOPE = 10.0
"""g may be this many times the slopes between the points. Its size is not learned, since the curved
terms could then come to stand in for a steep slope."""
MEMORY = 0.98
"""The most of its term of degree 2 that a model hands to the next."""
LEAST_FREEDOM, LEAST_NOISE_FREEDOM = 0.1, 0.03
"""A term that the data do not show keeps these degrees of freedom, so that it can come back."""
NOISE_DOUBT = 0.5
"""The degrees of freedom that noise must show before it is believed to explain a misfit."""
NOISE_PROOF = 2.0
"""Those that it must show before the search acts on it."""
CLOSE_PAIRS, NOISE_OVER_PAIRS = 4, 6.0
"""Noise is at most the second times what typically parts the closest pairs of points."""
TWIN = 0.005
"""At this share of Δ from the centre, a smooth output has hardly changed but noise is new."""
CONFIRMING_FREEDOM = 0.3
"""What twins must show of the noise before the search acts on it."""
SUSPICION = 0.2
"""Unconfirmed noise of this share of the expected gain is worth a call at a twin."""
MOST_RELATIVE_NOISE = 0.05
RELEVANCE_RATE, RELEVANCE_PULL = 0.3, 0.3
"""How quickly a variable's relevance follows the data, and how it is drawn back to the others'."""

# The trust region
FIRST_RADIUS, LARGEST_RADIUS = 0.15, 0.5
LEAST_FIRST_SHAPE = 0.03
"""The first steps from `x0` are no longer than its own values, down to this share of Δ."""
GOOD_RATIO, POOR_RATIO = 0.7, 0.1
"""The ratio ρ of actual to predicted gain above which Δ grows, and below which it shrinks."""
GROWTH, SHRINKING, FASTEST_SHRINKING = 2.0, 0.6, 0.5
SHAPE_POWER, SHAPE_RATE = 0.25, 0.3
"""A variable's reach tends to this power of its flatness, at this rate. ½ would even out the
curvature, which is too bold for an estimate."""
DISASTER, EASING = 3.0, 0.6
"""A step that loses this many times what it should gain makes a bound suspect, and each better
step leaves this share of the caution."""
ALLOWANCE = 2.0
"""The standard deviations of noise by which a step may fall short (Sun and Nocedal, 2023)."""
SIGNAL = 20.0
"""Δ stays wide enough for the curvature to be this many times the noise."""
PROBES = 0.3
"""After a step that gains little, up to this many times n calls may improve the geometry."""
PROBE_DOUBT = 1.0
"""They do while the expected gain is below this many of the models' standard errors."""

# Steps and probes beside pending trials
SAME_STEP = 0.2
"""A step that ends within this share of its length of a pending trial is taken to be under way."""
BOLDEST = 3.0
"""While other trials are pending, a step may be up to this many times Δ."""
LATE_REACH = 1.0
"""A late trial within this many times Δ of the centre is judged by the merit function."""
CLOSEST_PROBE = 0.1
"""Beside pending trials, a probe reaches as far as the step, but at least this share of Δ."""
LATE_GROWTH, LATE_SHRINKING = 2.0, 0.9
"""A late step multiplies Δ by at most the first if it is good, and at most the second if poor."""

# The step
PRICE = 1e3
"""The largest multiplier, once the cost and each constraint vary by 1 in the trust region."""
PENALTY_MARGIN, LEAST_PENALTY = 1.5, 1.0
"""μ over |λ|, and the least μ on that scale."""

# Rounds
SAMPLES = 1.0
"""A round that has no point to start from takes the best of this many times n + 1."""
SMALL_GAIN = 1e-6
"""A relative gain that is not worth a call while other regions wait."""
CATCHING_UP = 0.02
"""A round that is behind the best must gain this share of the difference in a step."""
PATIENCE, NOISY_PATIENCE = 1.0, 3.0
"""A round ends after 3 + this many times n calls without such gains. Noise multiplies that."""
LONGEST_ROUND = 60
"""In calls for each of n + 1."""
LATE_CALL = 0.25
"""A call counts this much toward those limits if others were answered while it was under way."""
SAME_MINIMUM = 0.015
"""A round that comes this close to the end of an earlier one would find nothing new."""
