"""The thresholds of the local searches, each with its reason.

Lengths are shares of each coordinate's range. Sections are those of Nocedal and Wright, Numerical
Optimization, second edition. Values that come from no source were chosen on the paper's examples,
CEC 2020 and the small MINLPLib models.
"""

from typing import Any, NamedTuple

# Finite differences (§8.1)
TYPICAL_SIZE = 0.03
"""A variable near 0 is probed as if it were this large, or rounding would swamp the difference."""
WIDE_DIFFERENCE = 1e-2
"""Differences over this share of a value see through noise and small steps."""
WIDEST_DIFFERENCE = 2e-2
"""The same for measured noise, whose best width is the square root of its relative level."""
NOISY = 100.0
"""Slopes are noise if they err by so many times what a step changed, over a step of so many
differences."""
NOISE_LEVELS = 1e-7, 0.1
"""As shares of a value. Less does no harm, and more is a constraint that is close to zero."""
NARROW_SPACING = 10.0
"""Only differences within this many usual ones can show it."""
NOISE_FORGOTTEN = 0.15
"""The share of the rounds that measure the noise anew."""
WHOLE = 1e-5
"""A relaxed integer this close to a whole number is not branched on."""
BLOCK, CONSTRAINED_BLOCK = 128, 512
"""The most coordinates that a step probes, which keeps it linear in the dimension. Constraints
couple the variables, so there a block is as large as dense algebra can bear."""

# The trust region (§4.1)
FIRST_RADIUS = 0.25
"""Δ while nothing is known of the curvature."""
PROMISING_RADIUS = 0.01
"""The same at a start that is worth keeping: without curvature, a step goes to the boundary."""
GOOD_RATIO, POOR_RATIO = 0.6, 0.1
"""The ratio ρ of actual to predicted reduction above which Δ grows, and below which it shrinks."""
GROWTH_IF_GOOD, GROWTH_IF_FAIR, GROWTH_IF_POOR, GROWTH_IF_REJECTED = 3.0, 1.2, 0.6, 0.35
"""The next Δ, in lengths of the last step."""
FASTEST_SHRINKING = 0.3
"""One short accepted step is no reason to lose more of Δ than this."""
ON_THE_BOUNDARY = 0.9
"""A step of this share of Δ was cut short by it."""
OUTSIDE_REACH = 4
"""Beyond its starting range, a variable's steps grow with its size, by this factor."""

# The quadratic program (§16.6)
ITERATIONS_IN_32_BITS = (9, 8)
"""The most iterations: a fixed number, and one more for each so many variables and constraints.
What needs more mostly has constraints that cannot hold, and a rough answer serves as well there."""

# The merit function (§15.4, §18.3)
PENALTY_MARGIN = 1.5
"""μ over |λ|. The ℓ1 merit function is exact only above 1."""
LEAST_PENALTY = 0.1
"""The scaled μ of a constraint that is not active, so that violating it is never free."""
PENALTY_DECAY = 0.5
"""μ falls no faster than this, or the search could cycle between two merit functions."""
WAY_BACK = 10.0
"""A trial is refused if by its own slopes the constraints are more than so many steps away."""

# Curvature (§18.3)
POWELL_DAMPING = 0.2
"""An update keeps at least this share of the curvature along the step."""
SLOPE_NOISE = 30
"""A slope that changes by less than this many times √ε of itself has not changed."""
PAIRS_PER_COORDINATE, MOST_PAIRS = 4, 256
"""The memory of L-BFGS. Slopes cost far more than pairs, and ill-conditioned problems need many."""
GAMMA_DECAY = 0.9
"""γ is the largest inverse curvature seen, and an older one counts this much less at each step."""

# The line search and its direction (§3.1, §16.7)
LONGEST_LINE, SHORTEST_LINE = 8.0, 1e-6
"""The range of step lengths α, where 1 is the quasi-Newton step."""
WIDEST_LINE_RATIO = 4.0
"""Between neighbouring lengths. With few points to a batch, a search takes several."""
AT_BOUND = 1e-6
"""A variable this close to a bound would cut every step short, so it is put onto it."""
ACTIVE_SET_PASSES = (2, 8)
"""How often the active set is corrected, without and with constraints."""
SPACINGS = (0.01, 30.0)
"""The range of stretches that differences are tried at when a line search has failed."""
STALLS_TO_FORGET, MOST_LINE_STALLS = 4, 6
"""After this many failed line searches the curvature is in doubt too, and after this many, all."""
CLEAR_GAIN = 1e-6
"""A relative gain that is more than polish of the last digits, and so forgives those failures."""
UNIT_STEP = 1.5
"""If the best α was within this factor of 1, the next step takes 1 without a line search."""
FEW_CONSTRAINTS = 32
"""Up to this many, a quasi-Newton step under them is cheaper than the probes that it takes."""
LINE_POINTS = 8
"""The size of a line search where slopes are exact, and so there are no probes to match."""
NEAREST_PROBE = 1e-3
"""The shortest move of the coordinate search. Shorter ones are a descent's job."""

# The end of a descent
MOST_STALLS = 4
"""After this many steps that do not approach feasibility, no feasible point is near."""
STALLED_VIOLATION = 0.8
"""A step that leaves more than this share of the violation has stalled."""
AS_PREDICTED = 0.01
"""A least violation that was predicted this closely is a local minimum of the violation."""
EXACT_VALUE, EXACT_SLOPE = 1e-5, 1e-6
"""A model is exact if it errs by these shares of a change and of a slope: a difference's error."""
NEGLIGIBLE_STEP = 0.01
"""A step of this share of a finite difference is below what the slopes resolve."""
NEGLIGIBLE_GAIN = 100
"""A gain of this many rounding errors is none."""
NEARLY_FEASIBLE = 1e-4
"""A relaxation this far from its constraints is feasible enough to branch on."""
LONGEST_DESCENT = (40, 12)
"""The most steps, fixed and for each coordinate. BFGS needs a few for each."""

# Branch and bound
STEPS_PER_NODE = 10
"""After this many steps on a relaxation, branch whether or not it has converged."""
RELAXATION_GAP, FIRST_GAP = 0.1, 1e-3
"""A relaxation is solved to this share of its distance from the cutoff, or else of its cost."""
TRUSTING_DOUBT, WARY_DOUBT = 2, 30
"""A node is pruned if it misses the cutoff by this many times what its model is unsure of. The
first is right for convex problems."""
MOST_OPEN_NODES = 128
"""Beyond this many, a new node takes the place of the least promising."""
LEAST_FRACTION = 0.05
"""A shorter cut counts as this long, or switches that barely leak would look endlessly dear."""
PRIOR_BRANCHES = 0.3
"""A pseudo-cost starts as the average of all, with the weight of this many observations."""
SLOPE_EMPHASIS = 20
"""When branching by slope, the steepest integer has this much more priority than a flat one."""
NODES_PER_ROUND = (6, 0.7, 2.2)
"""A fixed number, and the least and most for each integer. Many short rounds beat a few long."""

# Rounds
STALE_STEPS = (100, 25, 64)
"""The incumbent is forgotten after this long without a gain: fixed, for each coordinate, and the
most coordinates that count. So no assignment of the integers can capture a run."""
FREED_SHARE = (0.2, 0.8)
"""The limits of the share of the integers that a round frees."""
FREED_STEP = 0.04
"""That share rises by this after an exhausted tree, and else falls by twice this, which aims for
neighbourhoods that can be searched to the end two times in three."""
PULL = (3, 3.5)
"""A perturbed variable moves min(1, a·exp(−b·u)) of the way to a random value: a tenth to all."""
ZOOM_MARGIN = 30
"""A round that zooms in takes this many times a variable's size for its range."""


class Odds(NamedTuple):
    """How often a round uses each tactic, so that no one tactic must suit a problem."""

    follow: Any = 0.1
    """Start from another searcher's leader, although it is no better than the incumbent."""
    random: Any = 0.3
    """Start anywhere."""
    random_if_mixed: Any = 0.12
    """The same with integers, where a whole tree is dear."""
    kick: Any = 0.2
    """Force one integer off its value, in case the relaxation leads straight back."""
    wide: Any = 0.1
    """Take wide differences."""
    dive: Any = 0.2
    """Round up what is largest, which suits choices of one among many."""
    toss: Any = 0.15
    """Choose a branch's side at random, and not by pseudo-costs."""
    trust: Any = 0.8
    """Prune on the local model's word."""
    by_slope: Any = 0.3
    """Branch first on the integers that the cost depends on most."""
    zoom: Any = 0.5
    """Measure by the size of the point, in case the box is far wider than the problem's scale."""
