"""Compare two recipes, then calibrate and decode, all on MNE objects.

bci-online simulate --paradigm imagery --seed 1 -o first_raw.fif
bci-online simulate --paradigm imagery --seed 2 -o second_raw.fif
python examples/mne_example.py first_raw.fif second_raw.fif
"""

import sys
from collections import Counter

import mne

from calibration import calibrate, decode, evaluate

CLASSES = {"left": "left", "right": "right"}
"""Each class's name, and the annotation that starts its trials."""


def main(training_file: str, test_file: str) -> None:
    training = mne.io.read_raw(training_file, verbose="error")
    test = mne.io.read_raw(test_file, verbose="error")

    scores = evaluate(training, ["imagery", "imagery-sensor"], CLASSES, test=test)
    for result in scores["results"]:
        low, high = result["interval"]
        print(f"{result['recipe']}: {result['balanced_accuracy']:.0%} ({low:.0%} to {high:.0%})")

    model = calibrate(training, "imagery", CLASSES, settings={"step": 0.5})
    decisions = decode(model, test)
    print(f"{len(decisions)} decisions:", dict(Counter(decision.label for decision in decisions)))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
