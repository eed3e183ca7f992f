"""The user's own functions: found, digested, and packed for workers."""

from ._code import Code, code_from

__all__ = ["Code", "code_from"]
