"""How far a model may be from the sky: draws, the resolution that they support, null tests."""
