"""Reasons to doubt a decision: bits inside the pipeline, names on the wire."""

from functools import cache

WARMUP, GAP, NONFINITE, FLAT, ARTIFACT, SCALE, RATE, LATE = (1 << bit for bit in range(8))

BY_NAME = {
    "warmup": WARMUP,
    "gap": GAP,
    "nonfinite": NONFINITE,
    "flat": FLAT,
    "artifact": ARTIFACT,
    "scale": SCALE,
    "rate": RATE,
    "late": LATE,
}


@cache
def names(bits: int) -> tuple[str, ...]:
    return tuple(name for name, bit in BY_NAME.items() if bits & bit)
