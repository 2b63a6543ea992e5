"""From recorded jobs to a model of their arrivals and their work. `model_choice` is the place to start.

Pickles of version 0.1 look for `ArrivalFitter`, `Diagnosis` and `FitWarning` here.
"""

from levelcross.traces.fitting.arrival_fitter import ArrivalFitter
from levelcross.traces.fitting.diagnosis import Diagnosis, FitWarning
from levelcross.traces.fitting.model_choice import ModelChooser

__all__ = ["ArrivalFitter", "Diagnosis", "FitWarning", "ModelChooser"]
