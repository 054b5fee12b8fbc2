"""Problems with a differential equation, each beside its closed form where it has one."""

from torch.distributions import Uniform

import torchdesign as td

HOURS = td.Box({"t": (0, 12)})
ORAL = {"ka": 1.2, "ke": 0.25, "volume": 30}
PRIOR = td.Bayesian("D", {"ka": Uniform(0.8, 2.0), "ke": Uniform(0.1, 0.4)})
REACTOR = td.Box({"t": (0, 1), "T": (300, 700), "C0": (1, 5)})
ARRHENIUS = {"A1": 84.79, "A2": 371.72, "E1": 7.78, "E2": 15.05}
K1, K2 = (f"(A{i}*exp(-E{i}*1000/(8.314*T)))" for i in (1, 2))


def oral(closed: bool) -> tuple[td.Nonlinear | td.ODE, td.Space]:
    if closed:
        return td.Nonlinear("100*ka/(ka - ke)*(exp(-ke*t) - exp(-ka*t))/volume", ORAL, HOURS), HOURS
    rates = {"gut": "-ka*gut", "blood": "ka*gut - ke*blood"}
    return td.ODE(rates, {"gut": 100, "blood": 0}, ORAL, HOURS, observe="blood/volume"), HOURS


def reactor(closed: bool) -> tuple[td.Nonlinear | td.ODE, td.Space]:
    if closed:
        a, b = f"C0*exp(-{K1}*t)", f"C0*{K1}/({K2} - {K1})*(exp(-{K1}*t) - exp(-{K2}*t))"
        return td.Nonlinear([a, b, f"C0 - {a} - {b}"], ARRHENIUS, REACTOR), REACTOR
    rates = {"A": f"-{K1}*A", "B": f"{K1}*A - {K2}*B", "C": f"{K2}*B"}
    return td.ODE(rates, {"A": "C0", "B": 0, "C": 0}, ARRHENIUS, REACTOR), REACTOR


def epidemic() -> tuple[td.ODE, td.Space]:
    days, rates = td.Box({"t": (0, 160)}), {"S": "-b*S*I/1000", "I": "b*S*I/1000 - g*I"}
    guess = {"b": 0.3, "g": 0.1, "I0": 1}
    return td.ODE(rates, {"S": 999, "I": "I0"}, guess, days, observe="I", family="poisson"), days


def saturable() -> tuple[td.ODE, td.Space]:
    hours, guess = td.Box({"t": (0, 48)}), {"vmax": 20, "km": 2, "V": 30}
    rates = {"A": "-vmax*(A/V)/(km + A/V)"}
    return td.ODE(rates, {"A": 0}, guess, hours, observe="A/V", doses=td.Dose("A", 500)), hours


def robertson() -> tuple[td.ODE, td.Space]:
    seconds, guess = td.Box({"t": (0, 40)}), {"k1": 0.04, "k2": 3e7, "k3": 1e4}
    rates = {"a": "-k1*a + k3*b*c", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2"}
    return td.ODE(rates, {"a": 1, "b": 0, "c": 0}, guess, seconds, observe=["a", "1e4*b"]), seconds


#: The maker of each problem, and the other arguments of `optimal_design`.
PAIRS = {
    "oral dose": (oral, {}),
    "oral dose, 8 runs": (oral, {"runs": 8}),
    "oral dose, prior in two parameters": (oral, {"criterion": PRIOR}),
    "reactor in three factors": (reactor, {}),
}
SOLO = {"SIR": epidemic, "Michaelis-Menten elimination": saturable, "Robertson": robertson}
