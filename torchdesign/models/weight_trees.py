"""The weights that a family gives, as trees in forms that intervals can follow into the tails."""

import math

from ..expressions.algebra import add, call, negative, over, square, subtract, times
from ..expressions.operations import Call, Node
from .families import Family


def deviation_tree(family: Family, mean: Node) -> Node:
    """Return the standard deviation at a `mean`."""
    if not family.upper_power:
        return [1.0, call("sqrt", mean), mean][family.power]
    complement = subtract(1.0, mean)
    if isinstance(mean, Call) and mean.operation in ("sigmoid", "expit", "normal_cdf"):
        complement = call(mean.operation, negative(mean.arguments[0]))
    return call("sqrt", times(mean, complement))


def weight_tree(link: str, family: Family, eta: Node) -> Node:
    """Return the slope of the mean over the standard deviation, up to its sign."""
    if link in ("probit", "cloglog", "loglog", "log"):
        slope, mean, complement = _logs(link, eta)
        spread = add(times(family.power / 2, mean), times(family.upper_power / 2, complement))
        return call(
            "exp",
            times(1 - family.power / 2, eta)
            if slope is mean and not family.upper_power
            else subtract(slope, spread),
        )
    if link == "logit" and family.upper_power:
        return over(0.5, call("cosh", times(0.5, eta)))
    slope, mean = {
        "logit": (over(0.25, square(call("cosh", times(0.5, eta)))), call("sigmoid", eta)),
        "cauchit": (
            over(1 / math.pi, add(1.0, square(eta))),
            add(0.5, over(call("atan", eta), math.pi)),
        ),
        "identity": (1.0, eta),
        "inverse": (call("Pow", eta, -2.0), over(1.0, eta)),
        "sqrt": (times(2.0, call("abs", eta)), square(eta)),
    }[link]
    return over(slope, deviation_tree(family, mean))


def _logs(link: str, eta: Node) -> tuple[Node, Node, Node]:
    """Return the logarithms of the slope, the mean and its complement."""
    if link == "probit":
        slope = times(-0.5, add(square(eta), math.log(2 * math.pi)))
        return slope, call("LogNormalCdf", eta), call("LogNormalCdf", negative(eta))
    if link == "log":
        return eta, eta, call("log", negative(call("expm1", eta)))
    eta = eta if link == "cloglog" else negative(eta)
    falling = negative(call("exp", eta))
    rising = call("log", negative(call("expm1", falling)))
    return (add(eta, falling), *((rising, falling) if link == "cloglog" else (falling, rising)))
