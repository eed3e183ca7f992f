"""The seeds of the runs of a stochastic function or program."""

import hashlib
from dataclasses import dataclass

import numpy as np

_PRIME = 2**31 - 1  # also the largest seed, which a signed 32-bit integer can hold
_EXPONENT = 65537  # coprime to _PRIME - 1, so that the power permutes the residues


@dataclass(frozen=True)
class RunSeeds:
    """The seeds of a numbered series of runs. Stored results depend on them: never change them."""

    key: bytes  # tells this series from any other

    def of_run(self, number: int) -> int:
        """Return a seed from 1 to 2³¹ - 1, which no other run of the series has.

        The seeds are scrambled, since simple generators give related streams for seeds in a row.
        """
        digest = hashlib.sha256(self.key).digest()
        inner_shift = int.from_bytes(digest[:8], "little")
        outer_shift = int.from_bytes(digest[8:16], "little")
        scrambled = pow(number + inner_shift, _EXPONENT, _PRIME)
        return (scrambled + outer_shift) % _PRIME + 1

    def generator_of_run(self, number: int) -> np.random.Generator:
        """Return a new generator, whose stream no other run of any series has."""
        words = np.frombuffer(hashlib.sha256(self.key).digest(), dtype="<u4")
        return np.random.default_rng(np.random.SeedSequence(words, spawn_key=(number,)))
