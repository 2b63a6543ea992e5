from levelcross import plots
from levelcross.analysis.asymptotics.formulas import Asymptotics
from levelcross.analysis.levy.process import ScaleFunction
from levelcross.analysis.on_off.mountain_state import MountainState
from levelcross.analysis.periods import Period
from levelcross.analysis.steady.steady_state import SteadyState
from levelcross.errors import (
    AccuracyError,
    AccuracyWarning,
    LevelcrossError,
    ModelError,
    TraceError,
    UnstableError,
    UnsupportedError,
)
from levelcross.models.dual import Dual
from levelcross.models.levy import LevyProcess
from levelcross.models.mountain import Mountain
from levelcross.models.queue import Queue
from levelcross.models.risk import RiskProcess
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.laws.builtin import Empirical, Mixture
from levelcross.parts.laws.phase_type import PhaseType
from levelcross.parts.laws.stretched import Stretched
from levelcross.parts.markov_work import MarkovWork
from levelcross.parts.policies import AcceptAll, Balking, CompleteRejection, Impatience, PartialRejection
from levelcross.parts.policy import Policy
from levelcross.parts.rates import Piecewise
from levelcross.parts.target import Target
from levelcross.planning import solve_many, sweep
from levelcross.results.distribution import Distribution
from levelcross.simulation import Estimate, MountainSimulation, Observed, ObservedCount, SamplePath, Simulation
from levelcross.simulation.reserve import ReservePath, RuinSimulation
from levelcross.storage import load, save
from levelcross.traces import (
    Comparison,
    Diagnosis,
    FitWarning,
    MeasureComparison,
    Replay,
    Sizing,
    Trace,
    TraceSource,
    TraceWarning,
    compare,
    read_trace,
)

__version__: str

__all__ = [
    "AcceptAll",
    "AccuracyError",
    "AccuracyWarning",
    "Asymptotics",
    "Balking",
    "Comparison",
    "CompleteRejection",
    "Diagnosis",
    "Distribution",
    "Dual",
    "Empirical",
    "Estimate",
    "FitWarning",
    "Impatience",
    "LevelcrossError",
    "LevyProcess",
    "MarkovArrivals",
    "MarkovWork",
    "MeasureComparison",
    "Mixture",
    "ModelError",
    "Mountain",
    "MountainSimulation",
    "MountainState",
    "Observed",
    "ObservedCount",
    "PartialRejection",
    "Period",
    "PhaseType",
    "Piecewise",
    "Policy",
    "Queue",
    "Renewal",
    "Replay",
    "ReservePath",
    "RiskProcess",
    "RuinSimulation",
    "SamplePath",
    "ScaleFunction",
    "Simulation",
    "Sizing",
    "SteadyState",
    "Stretched",
    "Target",
    "Trace",
    "TraceError",
    "TraceSource",
    "TraceWarning",
    "UnstableError",
    "UnsupportedError",
    "compare",
    "load",
    "plots",
    "read_trace",
    "save",
    "solve_many",
    "sweep",
]
