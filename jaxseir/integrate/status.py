"""How a member's solve ended."""

from enum import IntEnum


class Status(IntEnum):
    STEPPING = -1
    OK = 0
    BAD_VALUE = 1
    BAD_EVENT = 2
    NEGATIVE = 3
    NOT_FINITE = 4
    STEP_TOO_SMALL = 5
    TOO_MANY_STEPS = 6
    BAD_RATE = 7
    UNDERFLOW = 8
    TOO_FAST = 9
    PILED_UP = 10
    TOO_MANY_PENDING = 11
    TOO_MANY_SLIDING = 12
    HISTORY_FULL = 13


MAYBE_STIFF = (Status.STEP_TOO_SMALL, Status.TOO_MANY_STEPS)
