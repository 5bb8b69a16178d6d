"""Nuisance models from machine learning. Each stores out-of-fold values, which the usual equations then read."""
