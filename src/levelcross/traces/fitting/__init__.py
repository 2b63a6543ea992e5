"""From recorded jobs to a model of their arrivals and their work."""

from levelcross.traces.fitting.arrival_fitter import ArrivalFitter, Diagnosis, FitWarning

__all__ = ["ArrivalFitter", "Diagnosis", "FitWarning"]
