"""The task for the CASA prompt, where inp, go, default, tget, tput and help work on it."""

from casa_hyperairi.analysis.measure import measure
from casa_hyperairi.analysis.nulltest import nulltest
from casa_hyperairi.comparison.compare import compare
from casa_hyperairi.task.call.prompt import PromptTask

__all__ = ["compare", "measure", "nulltest", "thyperairi"]

thyperairi = PromptTask()
