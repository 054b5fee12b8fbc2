"""A problem and a chain as plain arrays, which is all that compiled code can read.

The factors are divided among axes, and a run is one option of each axis. A run adds r rows g to the
information of each of k scenarios. With blocks, g ends with the run's block indicators, so that the
blocks' effects are further parameters and all runs are independent. A row has p entries, and is
kept as a scale times a vector, since a change of one factor leaves most of that vector as it is.
"""

from typing import NamedTuple

import numpy as np


class Menu(NamedTuple):
    """What the n runs may be. The options of all axes are numbered in one sequence."""

    #: The first option of each axis, and then the number of options.
    starts: np.ndarray
    #: The axes that each run sets for itself.
    free: np.ndarray
    #: The axis whose first option leaves a place empty, or -1.
    taken: int
    #: The (n, b) block indicators.
    blocks: np.ndarray
    #: For each group of runs that share an axis: that axis, and where its runs start in `members`.
    group_axes: np.ndarray
    group_starts: np.ndarray
    members: np.ndarray
    #: Whether two runs may exchange all their free options, and whether just one.
    swaps_runs: bool
    swaps_options: bool
    #: Runs are equal if the `keys` of their options have equal sums. A run may then stand as often
    #: as its newest option has `room`. Both are empty if runs may repeat.
    keys: np.ndarray
    room: np.ndarray


class Limits(NamedTuple):
    """Each option's (o, j) `loads` add to the `empty` sheet's totals, which must be at most 0."""

    loads: np.ndarray
    empty: np.ndarray
    is_equality: np.ndarray
    #: By how much each total may be missed, and the range of its price.
    slack: np.ndarray
    least_price: float
    most_price: float
    price_growth: float


class Products(NamedTuple):
    """Vectors whose entries are products of atoms, each of which depends on one axis alone."""

    #: The first atom of each axis. After the last atom comes one that is always 1.
    atom_starts: np.ndarray
    #: For each option, the values of its axis's atoms.
    values: np.ndarray
    #: For each entry of the vector, the atoms whose product it is.
    atoms: np.ndarray
    #: Each atom is used in some entries, where it multiplies other atoms.
    use_starts: np.ndarray
    use_entries: np.ndarray
    use_others: np.ndarray
    #: For a GLM, the (k, p) coefficients, and the scale at evenly spaced values of the predictor.
    coefficients: np.ndarray
    scales: np.ndarray
    lowest_predictor: float
    predictor_step: float


class Listed(NamedTuple):
    """The (k, r, s, m, c) `vectors` and (k, r, s, c) `scales` of every run that can be made.

    The last axis has c options. The s sections are the combinations of the other axes.
    """

    vectors: np.ndarray
    scales: np.ndarray


class Chain(NamedTuple):
    """One sheet, with what is needed to score a change of it.

    The criterion is made of q pieces; see `LowRank`. For each, V is the inverse information. For
    a sum of variances trace(B V), G is V B V, and otherwise it is empty.
    """

    options: np.ndarray
    best_options: np.ndarray
    scenarios: np.ndarray
    weights: np.ndarray
    inverses: np.ndarray
    gradients: np.ndarray
    #: f'V f and f'G f for each listed vector, (q, r, s, c).
    listed_variances: np.ndarray
    listed_falls: np.ndarray
    totals: np.ndarray
    prices: np.ndarray
    keys: np.ndarray
    #: Floats and integers, at the positions below.
    figures: np.ndarray
    counts: np.ndarray
    random_state: np.ndarray
    #: The (k or 1, n r, p) vectors and (k, n r) scales of the sheet, written as the kernel returns.
    vectors: np.ndarray
    scales: np.ndarray


#: The log information, the best that kept all limits, the sum of variances, the rounding error that
#: updates have left in V and G, in units of the machine's epsilon, and the sum of all `turn`s.
LEVEL, BEST_LEVEL, VARIANCE, WEAR, TURNS = range(5)
#: The runs and groups visited, and the rows replaced.
VISITS, UPDATES = range(2)


class Orders(NamedTuple):
    """What one call of the kernel is to do."""

    visits: int
    temperature: float
    #: The power of their growth by which the prices of the limits that are met fall in each sweep.
    leniency: float
    #: The kernel returns early once V and G have this much wear.
    most_wear: float


class Workspace(NamedTuple):
    """Room for one change. Its rows lie in t slots: an old row in an even one, then its new row."""

    #: The places that change, and their new options.
    places: np.ndarray
    options: np.ndarray
    #: (k or 1, t, p), and then (k, t) each.
    vectors: np.ndarray
    scales: np.ndarray
    predictors: np.ndarray
    #: The atoms of the run in slot 0, and of the last other one.
    atoms: np.ndarray
    #: V f and G f, (q, t, p); and for the old rows f'V f and f'G f, (q, t, 2).
    by_inverse: np.ndarray
    by_gradient: np.ndarray
    own_forms: np.ndarray
    #: The (q, t, t) matrices D, with which V loses (V f)' D (V f), and f'G f.
    cores: np.ndarray
    gradient_forms: np.ndarray
    #: The totals after the change, and the loads of the run that is visited.
    totals: np.ndarray
    loads: np.ndarray
    #: The gain of each option of one axis.
    gains: np.ndarray
    #: Temporary values: rows as long as p or any axis, two small square matrices, and positions.
    spare: np.ndarray
    squares: np.ndarray
    positions: np.ndarray
