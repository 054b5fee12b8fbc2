"""Optimal experimental designs in PyTorch, each with a bound on its efficiency."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import optim, plot
    from .api.optimal import optimal_design
    from .api.paper.flow import particle_flow
    from .api.paper.swarm import particle_swarm
    from .api.planning import fewest_runs
    from .api.scoring import compare, evaluate
    from .api.sweeps import sweep
    from .criteria import (
        AOptimality,
        Bayesian,
        Compound,
        COptimality,
        Criterion,
        DOptimality,
        DsOptimality,
        EOptimality,
        GOptimality,
        IOptimality,
        LOptimality,
        Maximin,
        MinimaxVariance,
        PhiOptimality,
    )
    from .designs.blocks import Blocks
    from .designs.design import Design
    from .designs.information import information_matrix
    from .errors import (
        DesignError,
        DesignWarning,
        InputError,
        ModelError,
        NotEstimableError,
        SolverError,
        SpaceError,
    )
    from .models import GLM, ODE, Dose, Formula, Nonlinear, Population, ResponseSurface
    from .report.evaluation import Evaluation
    from .report.result import Result
    from .report.status import Status
    from .runtime.progress import History
    from .solvers.limits.statements import Average, Budget, Efficiency, Total
    from .spaces import Ball, Box, Candidates, Levels, Schedule, Simplex, Space
    from .tables.reading import File

__version__ = "0.1.0"

__all__ = [
    "GLM",
    "ODE",
    "AOptimality",
    "Average",
    "Ball",
    "Bayesian",
    "Blocks",
    "Box",
    "Budget",
    "COptimality",
    "Candidates",
    "Compound",
    "Criterion",
    "DOptimality",
    "Design",
    "DesignError",
    "DesignWarning",
    "Dose",
    "DsOptimality",
    "EOptimality",
    "Efficiency",
    "Evaluation",
    "File",
    "Formula",
    "GOptimality",
    "History",
    "IOptimality",
    "InputError",
    "LOptimality",
    "Levels",
    "Maximin",
    "MinimaxVariance",
    "ModelError",
    "Nonlinear",
    "NotEstimableError",
    "PhiOptimality",
    "Population",
    "ResponseSurface",
    "Result",
    "Schedule",
    "Simplex",
    "SolverError",
    "Space",
    "SpaceError",
    "Status",
    "Total",
    "compare",
    "evaluate",
    "fewest_runs",
    "information_matrix",
    "optim",
    "optimal_design",
    "particle_flow",
    "particle_swarm",
    "plot",
    "sweep",
]

# The modules that hold those names, lowest layer first. Each is loaded when a name is first used.
_HOMES = (
    "errors",
    "runtime.progress",
    "tables.reading",
    "designs.blocks",
    "designs.design",
    "designs.information",
    "spaces",
    "models",
    "criteria",
    "solvers.limits.statements",
    "report.status",
    "report.result",
    "report.evaluation",
    "api.optimal",
    "api.scoring",
    "api.planning",
    "api.sweeps",
    "api.paper.flow",
    "api.paper.swarm",
)


def __getattr__(name: str) -> Any:
    if name in ("optim", "plot"):
        return importlib.import_module(f".{name}", __name__)
    for home in _HOMES if name in __all__ else ():
        if found := getattr(importlib.import_module(f".{home}", __name__), name, None):
            return globals().setdefault(name, found)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
