"""Two published population studies, each in closed form and as a differential equation."""

import torchdesign as td

WARFARIN = "70*ka/(v*(ka - cl/v))*(exp(-cl/v*t) - exp(-ka*t))"
RATES = {"gut": "-ka*gut", "c": "(ka*gut - cl*c)/v"}


def warfarin(closed: bool) -> tuple[td.Population, td.Schedule]:
    """One oral dose and eight samples, as in Nyberg et al. (2015)."""
    space, guess = td.Box({"t": (0.01, 120)}), {"cl": 0.15, "v": 8, "ka": 1}
    if closed:
        curve = td.Nonlinear(WARFARIN, guess)
    else:
        curve = td.ODE(RATES, {"gut": 70, "c": 0}, guess, space, observe="c")
    schedule, between = td.Schedule(space, 8), {"cl": 0.07, "v": 0.02, "ka": 0.6}
    return td.Population(curve, schedule, between, proportional=0.01, additive=0.25), schedule


def daily_doses(closed: bool) -> tuple[td.Population, td.Schedule]:
    """A dose every day, sampled on the first and the eleventh, as in PopED's introduction."""
    space = td.Box({"t": (0, 248)}) * td.Levels({"dose": [20, 40]})
    guess = {"v": 72.8, "ka": 0.25, "cl": 3.75}
    if closed:
        first, second = (
            f"exp(-{k}*(t - 24*floor(t/24)))"
            f"*(1 - exp(-24*{k}*(floor(t/24) + 1)))/(1 - exp(-24*{k}))"
            for k in ("cl/v", "ka")
        )
        curve = td.Nonlinear(f"0.9*dose/v*ka/(ka - cl/v)*({first} - {second})", guess)
    else:
        doses = td.Dose("gut", "0.9*dose", every=24, count=11)
        curve = td.ODE(RATES, {"gut": 0, "c": 0}, guess, space, observe="c", doses=doses)
    schedule = td.Schedule(space, [(0, 10)] * 3 + [(240, 248)] * 2)
    between, errors = (
        {"v": 0.09, "ka": 0.09, "cl": 0.0625},
        {"proportional": 0.04, "additive": 5e-6},
    )
    return td.Population(curve, schedule, between, **errors, known="additive"), schedule


PAIRS = {
    "warfarin, one group of 8 samples": (warfarin, {"runs": 32, "max_points": 1}),
    "daily doses, two groups that share 5 times": (
        daily_doses,
        {"groups": {"dose": [20, 40], "subjects": [20, 20]}},
    ),
}
