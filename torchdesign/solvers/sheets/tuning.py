"""The tuning numbers of the search for sheets. They never make a bound invalid.

Work is counted in rough nanoseconds, and gains in log information.
"""

from dataclasses import dataclass

#: Lets a singular start be inverted, and climb out. M is whitened, so it is far below any optimum.
RIDGE = 1e-7
#: Sheets this close in log information are equally good. Ties are broken by noise of this size, so
#: that rounding never decides one.
TIE = 1e-9


@dataclass(frozen=True)
class Tuning:
    """See the module's docstring."""

    #: The work of one search: a second or two. The last polish gets as much again, at most.
    work: float = 2e9
    #: The overhead of the hundred or so calls of torch in one step of the exchange.
    step_work: float = 5e5
    #: The chains are as many as leave so many rounds in that work, up to the most.
    rounds: int = 8
    most_chains: int = 32
    #: A round has a step for each run, and at least so many, unless that is too many for each.
    least_steps: int = 40
    steps_per_place: int = 8
    #: The search ends after so many rounds in a row that gain less than `gain`.
    patience: int = 3
    gain: float = 1e-4
    #: Between rounds the worst share of the chains gives way to the best sheets, and so many runs
    #: of every chain are drawn afresh.
    culled: float = 0.25
    redrawn: float = 2.5

    #: A run that has moved rests for about this share of the runs in steps, up to the longest.
    rest: float = 0.2
    longest_rest: int = 12
    #: No run moves to a point that was left in the last so many steps.
    memory: int = 5
    #: Moves whose estimated gain is checked exactly, where the estimate is not itself exact.
    shortlist: int = 8
    #: The last descent checks so many at a time, until concavity has ruled out the rest.
    long_list: int = 256
    #: Kinks are rounded off this much in a saturated sheet, so that lifting several pieces counts.
    smoothing: float = 0.1
    #: The same in the quadratic model that leads a search with many runs.
    model_smoothing: float = 0.05
    #: The price of a broken limit grows by this factor with each step, and falls again once met.
    price_growth: float = 1.25
    #: A limit that the best weights do not feel starts at this price.
    least_price: float = 0.05
    #: Where points can move, counts may miss a limit by this share of one run's largest load.
    slack: float = 0.25

    #: A lattice of up to so many points is offered whole to every run, with so many others.
    lattice: int = 2200
    off_lattice: int = 48
    #: Beyond so many runs, repeats share a place and are moved by number.
    places: int = 100
    #: Weights on a few points are first sought as whole numbers, with this mean.
    units_per_point: int = 24

    #: Sheets that flow in each round, and their steps. Kinks are rounded off by each smoothing in
    #: turn, since a sharp one stops a gradient method at once.
    flowing: int = 12
    flow_steps: int = 40
    flow_smoothings: tuple[float, ...] = (1e-1, 1e-2, 1e-3)
    #: The steps of the one flow after annealing, in a region with slanted faces.
    long_flow_steps: int = 800
    #: Repeats are parted by this share of their ranges before a flow. As many sheets again flow
    #: after a shake of the second share.
    nudge: float = 2e-3
    shake: float = 0.7
    #: The sheets that are finished where kinks make many local optima, the smoothings of that flow,
    #: and the smoothing under which a floor is made to hold.
    finishing: int = 3
    last_smoothings: tuple[float, ...] = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
    sharp: float = 1e-11
    #: The weight of a limit's squared excess in a flow, and its growth from one stage to the next.
    stiffness: float = 20.0
    stiffening: float = 3.0

    #: A bound on whole sheets is finished once it knows the sheet's loss to this share, or after
    #: this much work. Its last search is repeated at most so often while it finds better parts.
    share_of_loss: float = 0.02
    bound_work: float = 1e9
    confirmations: int = 4


TUNING = Tuning()


@dataclass(frozen=True)
class AnnealingTuning:
    """The numbers of the compiled search. A sweep visits every run once."""

    #: It takes over from so many parameters on, where those, the entries of a run's vectors and the
    #: runs, up to five for each parameter, have this product. Smaller sheets need no compiler.
    least_parameters: int = 8
    least_size: float = 2e4
    #: With more runs than this for each parameter, rounded weights are a start worth waiting for.
    guided_runs: int = 8
    #: All chains together make so many sweeps, within these limits on their work.
    sweeps: int = 3000
    least_work: float = 1.2e9
    most_work: float = 4e9
    #: There are so many chains, or fewer if each would get less than so many sweeps.
    chains: int = 8
    least_sweeps: int = 250
    #: The sweeps of the chain that finds the temperature. It starts from this share of one run.
    pilot_sweeps: int = 72
    first_temperature: float = 0.05
    #: At the first temperature, the squared sines of a run's turns in a visit add up to this.
    turning: float = 0.12
    #: Ordered sheets form in a narrow range just below that, so most of the work is spent there.
    #: These are the temperatures at the start, after that share, and at the end.
    warm_share: float = 0.75
    temperatures: tuple[float, float, float] = (1.0, 0.7, 0.3)
    #: The chains cool in so many stages. After this share, each stage replaces the worst chain.
    stages: int = 24
    culling_from: float = 0.5


ANNEALING = AnnealingTuning()
