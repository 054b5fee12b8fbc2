"""Kinetic models, each as a differential equation and in closed form for complex steps."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import exp
from scipy import special

import torchdesign as td

DAY, WEEK = td.Box({"t": (0, 24)}), td.Box({"t": (0, 168)})


def after(t):
    return np.where(t.real > 0, t, 0)


def bolus(t, k):
    return (t.real >= 0) * exp(-k * after(t))


def oral(t, ka, ke):
    return ka / (ka - ke) * (exp(-ke * after(t)) - exp(-ka * after(t)))


def infused(t, k, duration):
    return (exp(-k * after(t - duration)) - exp(-k * after(t))) / k / duration


def two_compartments(t, k, k12, k21):
    total = k + k12 + k21
    gap = np.sqrt(total**2 - 4 * k * k21)
    fast, slow = (total + gap) / 2, (total - gap) / 2
    return ((fast - k21) * exp(-fast * t) + (k21 - slow) * exp(-slow * t)) / gap


def bound(t, kon, koff, ligand, total):
    rate = kon * ligand + koff
    return total * kon * ligand / rate * (1 - exp(-rate * t))


class Case(NamedTuple):
    """`mean` takes the factors and parameters by name."""

    rates: object
    initial: dict
    guess: dict
    space: td.Space
    mean: object
    options: dict

    def model(self, **options):
        return td.ODE(self.rates, self.initial, self.guess, self.space, **self.options | options)

    def vectors(self, points, **changed):
        columns = dict(zip(self.space.names, np.asarray(points).T + 0j, strict=True))
        guess = self.guess | changed
        steps = {name: 1e-30 * (abs(value) or 1) for name, value in guess.items()}
        return np.stack(
            [
                self.mean(**columns, **guess | {n: guess[n] + 1j * h}).imag / h
                for n, h in steps.items()
            ],
            1,
        )


def one(rate, guess, space, mean, start=0, **options):
    rates = {"A": rate} if isinstance(rate, str) else rate
    return Case(rates, {"A": start}, guess, space, mean, {"observe": "A/V"} | options)


def gut(guess, space, mean, doses):
    rates = {"G": "-ka*G", "A": "ka*G - k*A"}
    return Case(rates, {"G": 0, "A": 0}, guess, space, mean, {"observe": "A/V", "doses": doses})


KV, ORAL = {"k": 0.2, "V": 10}, {"ka": 1.5, "k": 0.1, "V": 20}
TWO = {"a": "-(k + k12)*a + k21*b", "b": "k12*a - k21*b"}
CASES = {
    "bolus": one("-k*A", KV, DAY, lambda t, k, V: 100 * exp(-k * t) / V, doses=td.Dose("A", 100)),
    "repeated boluses": one(
        "-k*A",
        KV,
        WEEK,
        lambda t, k, V: sum(100 * bolus(t - d, k) for d in range(0, 169, 12)) / V,
        doses=[td.Dose("A", 100, every=12, count=math.inf)],
    ),
    "infusion": one(
        "-k*A",
        KV,
        DAY,
        lambda t, k, V: 100 * infused(t, k, 1) / V,
        doses=td.Dose("A", 100, duration=1),
    ),
    "overlapping infusions": one(
        "-k*A",
        KV | {"d": 7.3, "tau": 3.1},
        DAY,
        lambda t, k, V, d, tau: sum(9 * infused(t - i * tau, k, d) for i in range(4)) / V,
        doses=td.Dose("A", 9, duration="d", every="tau", count=4),
    ),
    "lag and bioavailability": gut(
        ORAL | {"lag": 0.4, "F": 0.7},
        WEEK,
        lambda t, ka, k, V, lag, F: (
            sum(100 * F * oral(t - d - lag, ka, k) for d in range(0, 84, 12)) / V
        ),
        td.Dose("G", "100*F", at="lag", every=12, count=7),
    ),
    "lag of zero": gut(
        ORAL | {"lag": 0},
        DAY,
        lambda t, ka, k, V, lag: 100 * oral(t - lag, ka, k) / V,
        td.Dose("G", 100, at="lag"),
    ),
    "dose, its time and its length as factors": one(
        "-k*A",
        KV | {"lag": 0.3},
        td.Box({"t": (0, 24), "dose": (1, 50), "start": (0, 6), "length": (0.5, 4)}),
        lambda t, dose, start, length, k, V, lag: dose * infused(t - start - lag, k, length) / V,
        doses=td.Dose("A", "dose", at="start + lag", duration="length"),
    ),
    "short infusion in the rates": one(
        "400*(12 < t < 12.01) - k*A",
        KV,
        DAY,
        lambda t, k, V: (100 * exp(-k * t) + 4 * infused(t - 12, k, 0.01)) / V,
        100,
    ),
    "switch time as a parameter": one(
        "100/d*(t < d) - k*A", KV | {"d": 2}, DAY, lambda t, k, V, d: 100 * infused(t, k, d) / V
    ),
    "the same as a function": one(
        lambda A, t, k, d: [100 / d * (t < d) - k * A],
        KV | {"d": 2},
        DAY,
        lambda t, k, V, d: 100 * infused(t, k, d) / V,
    ),
    "the same with an if": one(
        lambda A, t, k, d: [(100 / d if t < d else 0) - k * A],
        KV | {"d": 2},
        DAY,
        lambda t, k, V, d: 100 * infused(t, k, d) / V,
    ),
    "periodic input": one(
        "10*(mod(t, tau) < 0.02) - k*A",
        KV | {"tau": 5.1},
        DAY,
        lambda t, k, V, tau: sum(0.2 * infused(t - i * tau, k, 0.02) for i in range(5)) / V,
    ),
    "ramp from rest": one(
        "50*min(1, max(t - s, 0)) - k*A",
        KV | {"s": 1.0},
        DAY,
        lambda t, k, V, s: (
            sum(
                sign * 50 * (after(t - d) / k + (exp(-k * after(t - d)) - 1) / k**2)
                for sign, d in ((1, s), (-1, s + 1))
            )
            / V
        ),
    ),
    "table of inputs": one(
        lambda A, t, k: (
            torch.tensor([3.0, 0, 8, 0], dtype=t.dtype)[
                torch.bucketize(t, t.new_tensor([2, 9, 9.125]))
            ]
            - k * A
        ),
        KV,
        DAY,
        lambda t, k, V: (6 * infused(t, k, 2) + infused(t - 9, k, 0.125)) / V,
    ),
    "depot that runs empty": Case(
        {"G": "-r*(G > 0)", "A": "r*(G > 0) - k*A"},
        {"G": "dose", "A": 0},
        KV | {"r": 30},
        td.Box({"t": (0, 24), "dose": (50, 200)}),
        lambda t, dose, k, V, r: dose * infused(t, k, dose / r) / V,
        {"observe": "A/V"},
    ),
    "turnover at baseline": Case(
        {"R": "kin*(1 + s*exp(-0.3*t)) - kout*R"},
        {"R": "kin/kout"},
        {"kin": 5.0, "s": 0.0, "kout": 0.7},
        DAY,
        lambda t, kin, s, kout: (
            kin / kout + kin * s * (exp(-0.3 * t) - exp(-kout * t)) / (kout - 0.3)
        ),
        {},
    ),
    "molar units": Case(
        {"C": "kon*2e-9*(R - C) - koff*C"},
        {"C": 0},
        {"kon": 1e6, "koff": 1e-3, "R": 1e-15},
        td.Box({"t": (0, 3600)}),
        lambda t, kon, koff, R: bound(t, kon, koff, 2e-9, R),
        {},
    ),
    "log of two compartments": Case(
        TWO,
        {"a": 100, "b": 0},
        {"k": 0.5, "k12": 0.2, "k21": 2.0},
        td.Box({"t": (0, 400)}),
        lambda t, **rates: np.log(100 * two_compartments(t, **rates)),
        {"observe": "log(a)"},
    ),
    "stiff exchange": Case(
        TWO,
        {"a": 1e-9, "b": 0},
        {"k": 0.1, "k12": 2e4, "k21": 1e4},
        DAY,
        lambda t, **rates: 1e-9 * two_compartments(t, **rates),
        {"observe": "a"},
    ),
    "half order, to the end": one(
        "-k*sqrt(A)", {"k": 0.5, "V": 2}, DAY, lambda t, k, V: after(4 - k * t / 2) ** 2 / V, 16
    ),
    "oscillator": Case(
        {"x": "v", "v": "-w^2*x"},
        {"x": "a", "v": 0},
        {"w": 9.0, "a": 2.0},
        DAY,
        lambda t, w, a: a * np.cos(w * t),
        {"observe": "x"},
    ),
    "Weibull release": one(
        "b/s*(t/s)^(b - 1)*(1 - A)",
        {"s": 5, "b": 1.6, "V": 1},
        td.Box({"t": (0.01, 24)}),
        lambda t, s, b, V: (1 - exp(-((t / s) ** b))) / V,
    ),
    "Weibull release after a lag": one(
        "-b/s*(max(t - lag, 0)/s)^(b - 1)*A",
        {"s": 2, "b": 1.3, "lag": 1.1, "V": 1},
        DAY,
        lambda t, s, b, lag, V: (
            exp(-1 * (t.real > np.real(lag)) * ((after(t - lag) + 1e-300) / s) ** b) / V
        ),
        1,
    ),
    "root in a branch": one(
        "where(t > 1, k*sqrt(t - 1), 0)", KV, DAY, lambda t, k, V: k * after(t - 1) ** 1.5 / 1.5 / V
    ),
    "root of a state after a lag": Case(
        {"G": 0, "A": "k*G", "R": "A^h"},
        {"G": 0, "A": 0, "R": 0},
        {"k": 2.0, "h": 0.3, "lag": 0.5},
        DAY,
        lambda t, k, h, lag: k**h * (after(t - lag) + 1e-300) ** (h + 1) / (h + 1),
        {"observe": "R", "doses": td.Dose("G", 1, at="lag")},
    ),
    "growth from one cell to a plateau": Case(
        {"N": "r*N*(1 - N/K)"},
        {"N": "N0"},
        {"r": 1.0, "K": 1e9, "N0": 1.0},
        WEEK,
        lambda t, r, K, N0: -np.log(1 / K + (1 / N0 - 1 / K) * exp(-r * t)),
        {"observe": "log(N)"},
    ),
    **{
        f"pulse of width {width} in a state": Case(
            {"z": "v", "A": "a*exp(-((z - m)/s)^2)"},
            {"z": 0, "A": 1},
            {"v": 4.0, "a": 10.0, "m": 50.0, "s": width},
            DAY,
            lambda t, v, a, m, s: (
                1 + a * s / v * np.sqrt(np.pi) / 2 * (1 + special.erf((v * t - m) / s))
            ),
            {"observe": "A"},
        )
        for width in (0.2, 2.0)
    },
    "an unobserved state that dies back and regrows": Case(
        {"N": "g*(t - m)*N", "A": "g*(t - m)*N"},
        {"N": 1, "A": 2},
        {"g": 1.0, "m": 11.9},
        DAY,
        lambda t, g, m: exp(g * t * (t / 2 - m)),
        {"observe": "A"},
    ),
    "levels": one(
        lambda A, k, drug: [-k * {"old": 1, "new": 3}[drug] * A],
        KV,
        DAY * td.Levels({"drug": ["old", "new"]}),
        lambda t, drug, k, V: exp(-k * (1 + 2 * drug) * t) / V,
        1,
    ),
}
