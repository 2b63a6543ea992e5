"""The classes that a model file may name. Loading builds these and SciPy's families, and nothing else."""

from levelcross.models.levy import LevyProcess
from levelcross.models.mountain import Mountain
from levelcross.models.queue import Queue
from levelcross.models.risk import RiskProcess
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.frozen import Frozen
from levelcross.parts.laws.builtin import Empirical, Mixture
from levelcross.parts.laws.phase_type import PhaseType
from levelcross.parts.laws.stretched import Stretched
from levelcross.parts.markov_work import MarkovWork
from levelcross.parts.policies import AcceptAll, Balking, CompleteRejection, Impatience, PartialRejection
from levelcross.parts.rates import Piecewise

MODELS = (Queue, RiskProcess, LevyProcess, Mountain)
_LAWS = (Empirical, Mixture, PhaseType, Stretched, MarkovWork)
_RATES = (Piecewise, Renewal, MarkovArrivals)
_POLICIES = (AcceptAll, Balking, CompleteRejection, Impatience, PartialRejection)

CLASSES: dict[str, type[Frozen]] = {cls.__name__: cls for cls in (*MODELS, *_LAWS, *_RATES, *_POLICIES)}
#: SciPy's distributions of the new style that can be a law of work as they are.
NEW_STYLE = ("Uniform", "Binomial")
