"""What the outer loop asks of a reviser."""

from abc import ABC, abstractmethod
from typing import ClassVar

from casa_hyperairi.engine.solver.problem import Problem
from casa_hyperairi.engine.solver.run import RoundResult, Stage


class Reviser(ABC):
    """A frozen dataclass of parameters. Calls are collective."""

    name: ClassVar[str]
    """By which `without` leaves it out."""
    stages: ClassVar[tuple[Stage, ...]] = ("checkup",)
    """The results that it is shown."""
    essential: ClassVar[bool] = False
    """Without it the image could be wrong, so it is asked however many rounds there have been."""

    @abstractmethod
    def __call__(self, problem: Problem, result: RoundResult) -> Problem | None:
        """Return the problem to solve instead, or None if this one will do."""
