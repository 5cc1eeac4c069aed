"""Steer a cursor to the marked end of a track, in the terminal.

The model's first class pulls to the left and its last one to the right.
"""

import argparse
import random
from collections.abc import Iterable
from contextlib import suppress

from bci_online import BciError, Decision, subscribe

HALF_TRACK = 20
SPEED = 0.6
"""Half tracks a second, when the decoder is certain."""
REST_S, ROUND_S, LONGEST_STEP_S = 2.0, 8.0, 0.5


def draw(position: float, side: int, note: str) -> None:
    track = ["."] * (2 * HALF_TRACK + 1)
    track[HALF_TRACK + round(HALF_TRACK * position)] = "O"
    left, right = ("###" if side == end else "   " for end in (-1, 1))
    print(f"\r{left}|{''.join(track)}|{right} {note:20.20}", end="", flush=True)


def play_round(decisions: Iterable[Decision], side: int) -> str:
    """Rest, then steer until the cursor reaches an end or time is up. `side` is -1 or 1."""
    position, elapsed_s, last_t = 0.0, -REST_S, None
    for decision in decisions:
        # Time is the signal's, and stands still while the signal is in doubt or absent.
        step_s = 0.0 if last_t is None else min(max(decision.t - last_t, 0), LONGEST_STEP_S)
        last_t = decision.t
        first, *_, last = decision.p
        if decision.flags:
            draw(position, 0, f"paused: {', '.join(decision.flags)}")
            continue
        elapsed_s += step_s
        if elapsed_s < 0:
            draw(position, 0, "rest")
            continue
        position += SPEED * step_s * (decision.p[last] - decision.p[first])
        position = min(max(position, -1), 1)
        draw(position, side, f"imagine {first if side < 0 else last}")
        if abs(position) == 1:
            return "hit" if position == side else "miss"
        if elapsed_s > ROUND_S:
            break
    return "too slow"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", default="tcp://127.0.0.1:5555")
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--keys", help="this client's file from `bci-online keys`")
    options = parser.parse_args()

    decisions = subscribe(options.address, latest=True, keys=options.keys)
    print(f"Waiting for decisions from {options.address}. Ctrl-C ends the game.", flush=True)
    results = []
    with suppress(KeyboardInterrupt):
        for _ in range(options.rounds):
            results.append(play_round(decisions, random.choice((-1, 1))))
            print(results[-1])
    print(f"\nHit {results.count('hit')} of {len(results)}.")


if __name__ == "__main__":
    try:
        main()
    except BciError as error:
        raise SystemExit(error) from None
