"""Optimal experimental designs in PyTorch, each with a bound on its efficiency."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import optim, plot
    from .api import optimal_design
    from .blocks import Blocks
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
    from .design import Design
    from .errors import (
        DesignError,
        DesignWarning,
        InputError,
        ModelError,
        NotEstimableError,
        SolverError,
        SpaceError,
    )
    from .information import information_matrix
    from .limits.statements import Average, Budget, Efficiency, Total
    from .models import GLM, ODE, Dose, Formula, Nonlinear, Population, ResponseSurface
    from .paper.flow import particle_flow
    from .paper.swarm import particle_swarm
    from .planning import fewest_runs
    from .report.evaluation import Evaluation
    from .report.result import Result
    from .report.status import Status
    from .runtime.progress import History
    from .scoring import compare, evaluate
    from .spaces import Ball, Box, Candidates, Levels, Schedule, Simplex, Space
    from .sweeps import sweep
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
    *("errors", "runtime.progress", "tables.reading", "blocks", "design", "information", "spaces"),
    *(
        "models",
        "criteria",
        "limits.statements",
        "report.status",
        "report.result",
        "report.evaluation",
        "api",
        "scoring",
    ),
    *("planning", "sweeps", "paper.flow", "paper.swarm"),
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
