"""Fitting a case to its observations, and forecasting from the fit."""
