"""The tuned constants that govern the search as a whole, or that several methods share, each with its reason.

Those of one method alone head its own file. A sweep is d + 4 evaluations, as finite differences and a line search take.
"""

# --- Which method plays when: applicability.py
FEW = 12  # Up to so many variables, a local Gaussian process has the points for every term of a quadratic.
SURVEYED = 20  # Up to so many, some tens of points say something about the whole box.
NO_QUADRATIC = 32  # Up to so many, a quasi-Newton method soon has all curvatures, unless there are constraints.
LINEAR_FROM = 48  # Above so many, a linear model opens a search better than a local Gaussian process does.
# Up to so many, a whole gradient costs less than finding a sparse one, and a long run can learn a covariance.
MODERATE = 64
# Evaluations in which a local Gaussian process plays alone: where it has the points for a quadratic, at least where it
# has not, and among integers, which its narrow steps soon no longer change.
LEAD, OPENING, INTEGER_LEAD = 200, 120, 50
OPENING_SWEEPS = 3.0  # Before so many, no other move has both a gradient and a curvature.
LINEAR_LEAD = 2.5  # Sweeps in which the linear model plays alone. At 1.5 a few percent are lost, and 5 gain nothing.
# Evaluations in which the global model proposes points. Later, restarts compare basins better, and under noise local
# steps use a long budget better. With several objectives its fits then cost much, and local models gain more.
SURVEY, NOISY_SURVEY, WHOLE_NOISY_SURVEY, FRONT_SURVEY = 120, 100, 256, 150
FIT_SURVEY = 0.15  # The share of a noisy fit's budget. It has no restarts, so this is its look at other basins.
FIT_LEAD = 10.0  # Sweeps in which Gauss-Newton steps solve most fits that they can.
WIDE = 32  # The fewest points in a round that hold a ladder of steps, and pairs enough to be worth it.
LONG = (250, 10)  # A run is long after the larger of these times d and d² rounds.
# Sweeps without progress that end a search, and the share of its age that the leading one waits, since a restart has to
# repeat its whole descent. Where a local model has converged, to wait would only confirm its minimum.
PATIENCE, SHORT_PATIENCE = (3.0, 0.4), (1.0, 0.0)
FIT_PATIENCE = (0.5, 0.0)  # Gauss-Newton steps end at a minimum, and a restart is all that can improve on it.
LARGEST_QUADRATIC = 1200  # Variables. With more, a quadratic's memory and time, as d², are too much.
AXES_TURN = 1.5  # Sweeps before a coordinate search is tried. At 5, duels show no clear difference.

# --- The schedule: scheduler.py
LEAST_SHARE = 0.04  # Of the best move's share: enough to notice when a move begins to pay. Debt lowers it.
CLAIMED = 4.0  # Patiences for which a claim can keep a stalled search alive. A model often gains again by then.
LEAST_CHANCE = 0.1  # A claim that is less likely than this cannot.
MOST_CLAIM = 16.0  # A claim, however high, counts as at most this many times the share of the best move.
# All gains shrink as a search converges, so a longer memory keeps paying moves for what they did at the start.
RATE_MEMORY = 0.5  # Sweeps that halve the weight of a cycle in a rate.
STALE = 1.5  # Sweeps that halve the rate of a move that waits.
SAMPLE = 36  # A sweep of fewer evaluations gives noisier rates, which fade more slowly,
MOST_SLOWING = 3.0  # by up to this factor.
HORIZON = 5.0  # Sweeps over which gains are projected.
CATCH_UP = 0.5  # The share of its deficit that a search must be able to make up within the horizon.
TRIAL = 3.0  # Sweeps that a move's claims can win it, beside the root of the run's. Only measured gains win more.
OVERDUE = 2.0  # Patiences without progress, after which a move is tried before its first turn has come.
PRICE = 0.5  # The share of the best move's rate at which a cycle pays for itself.
CONTRACTION = 4.0  # Sweeps that a move earns when its points come e times nearer to the iterate's value.
BEHIND = 3.0  # Sweeps of its own gains by which a method's own path may trail the iterate.

# --- The trust region: trust_region/
GOOD, POOR = 0.6, 0.1  # Step ratios: the reduction that came, over the one that was predicted.
GROW = 2.0  # A good step sets the radius to this many times its length.
SHRINK, SHRINK_INSIDE = 0.5, 0.25  # After a failed step to the edge, and after one that stopped short of it.
FAIR_SHRINK = 0.7  # The most that a step between poor and good shrinks the region.
LONGER = 1.5  # The region grows so where a rung beyond the step wins its round.
REOPENED = 1e-4  # The least radius after a cycle that stalled, so that the next can move at all.
RATIO_MEMORY = 0.3  # The weight of the last step in the averages of step ratios and of the constraints' errors.
MARGIN, RESTORING_MARGIN = 0.5, 2.5  # Aim inside the constraints by so many of their recent errors.
WEIGHT_GROWTH = 30.0  # Of a constraint's weight in a step. One that a model takes for flat has no bounded multiplier.

# --- Starts and restarts: restarts.py
KEPT_STARTS = 128  # Drawn starts, and points where searches ended.
SPREAD_DIM = 12  # Up to so many variables, a first batch that is spread over the box says something about it.
FIRST_REACH = 0.05  # Of the region in a huge box, which is two first spreads.
RESTARTS_ACROSS = 9  # So each goes about half as far again as the last.
MOST_STARTS = 16  # A restart sends d + 4, but no more: in many dimensions no candidate says much about its basin.
CENTRAL = 0.1  # The side of the cube about the centre in which the first point lies: enough to break symmetries.
FIRST_RADIUS = 0.2  # As CMA-ES's users set its first step.
