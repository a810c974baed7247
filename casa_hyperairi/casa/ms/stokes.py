"""tclean's choices of `stokes`, and how each parameter relates to the correlations."""

from typing import TypeAlias

Hands: TypeAlias = dict[int, complex]
"""For each correlation that holds a Stokes parameter, by its position, the factor it has there."""

_SINGLE = ("I", "pseudoI", "Q", "U", "V", "RR", "LL", "XX", "YY")
STOKES = (*_SINGLE, "IV", "QU", "IQ", "UV", "IQUV", "RRLL", "XXYY")
POLARISED = ("Q", "U", "V")

# RR = I + V, RL = Q + iU, XX = I + Q and XY = U + iV.
_FACTORS: dict[str, list[dict[str, complex]]] = {
    "I": [{"I": 1}, {"RR": 1, "LL": 1}, {"XX": 1, "YY": 1}],
    "Q": [{"Q": 1}, {"RL": 1, "LR": 1}, {"XX": 1, "YY": -1}],
    "U": [{"U": 1}, {"RL": 1j, "LR": -1j}, {"XY": 1, "YX": 1}],
    "V": [{"V": 1}, {"RR": 1, "LL": -1}, {"XY": 1j, "YX": -1j}],
}


def stokes_axis(choice: str) -> tuple[str, ...]:
    """Return the planes along the Stokes axis for one of `STOKES`."""
    if choice in _SINGLE:
        return (choice.removeprefix("pseudo"),)
    return (choice[:2], choice[2:]) if choice in ("RRLL", "XXYY") else tuple(choice)


def hands_of(correlations: tuple[str, ...], stokes: str) -> Hands:
    """Return the correlations that give one plane of the axis. For I, one of a pair will do."""
    for factors in _FACTORS.get(stokes, [{stokes: 1}]):
        found = {correlations.index(n): f for n, f in factors.items() if n in correlations}
        if len(found) == len(factors) or (found and stokes == "I"):
            return found
    return {}


def needed_for(stokes: str) -> str:
    """Name the correlations that one plane of the axis is made from."""
    if stokes == "I":
        return "parallel-hand (RR, LL, XX or YY)"
    pairs = [" and ".join(factors) for factors in _FACTORS.get(stokes, [])[1:]]
    return f"pair of ({', or '.join(pairs)})" if pairs else stokes
