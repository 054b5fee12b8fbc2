"""Optimal experimental designs in PyTorch, each with a bound on its efficiency."""

from . import optim, plot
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
from .models import GLM, ODE, Formula, Nonlinear, ResponseSurface
from .solve.evaluation import Evaluation, compare, evaluate
from .solve.flow import particle_flow
from .solve.front import optimal_design, sweep
from .solve.monitor import History
from .solve.result import Result
from .solve.status import Status
from .solve.swarm import particle_swarm
from .spaces import Ball, Box, Candidates, Levels, Simplex, Space

__version__ = "0.1.0"

__all__ = [
    "GLM",
    "ODE",
    "AOptimality",
    "Ball",
    "Bayesian",
    "Box",
    "COptimality",
    "Candidates",
    "Compound",
    "Criterion",
    "DOptimality",
    "Design",
    "DesignError",
    "DesignWarning",
    "DsOptimality",
    "EOptimality",
    "Evaluation",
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
    "ResponseSurface",
    "Result",
    "Simplex",
    "SolverError",
    "Space",
    "SpaceError",
    "Status",
    "compare",
    "evaluate",
    "information_matrix",
    "optim",
    "optimal_design",
    "particle_flow",
    "particle_swarm",
    "plot",
    "sweep",
]
