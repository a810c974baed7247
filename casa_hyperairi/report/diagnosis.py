"""The former place of the checks."""

from casa_hyperairi.engine.diagnosis.checks import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]
