"""Data to try the method on."""

from drtl_jax.studies.designs import simulated
from drtl_jax.studies.nhanes import nhanes_hdl, nhanes_sleep

__all__ = ["nhanes_hdl", "nhanes_sleep", "simulated"]
