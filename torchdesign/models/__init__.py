"""Regression vectors, as modules from (n, d) points to (n, m) or (n, r, m)."""

from .base import Model
from .dose import Dose
from .formula import Formula
from .glm import GLM
from .nonlinear import Nonlinear
from .ode import ODE
from .population import Population
from .response_surface import ResponseSurface

__all__ = ["GLM", "ODE", "Dose", "Formula", "Model", "Nonlinear", "Population", "ResponseSurface"]
