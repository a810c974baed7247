"""The task for the CASA prompt, where inp, go, default, tget, tput and help work on it."""

from casa_hyperairi.comparison.compare import compare
from casa_hyperairi.task.call.prompt import PromptTask

__all__ = ["compare", "thyperairi"]

thyperairi = PromptTask()
