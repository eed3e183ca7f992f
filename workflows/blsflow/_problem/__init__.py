"""What is approximated: the inputs as plain data, their spaces, and the built-in functions."""

from ._functions import FUNCTIONS, Floats
from ._spaces import SPACE_KEYS, Spaces, parse_spaces

__all__ = ["FUNCTIONS", "SPACE_KEYS", "Floats", "Spaces", "parse_spaces"]
