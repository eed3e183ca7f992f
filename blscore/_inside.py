"""What the workflow reads from a surrogate, beyond its public attributes."""

from ._fits import accuracy_of, arrays_of_predictor, one_output, predictions

__all__ = ["accuracy_of", "arrays_of_predictor", "one_output", "predictions"]
