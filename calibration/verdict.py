"""A held-out score in words that a researcher can act on."""

from bci_online.model.schema import Sliding
from calibration.command_measures import CommandMeasures, held_out_commands
from calibration.fitting import Calibration
from calibration.scoring import Score

_HELD_OUT = {
    "run": "Each run was scored by a model fitted on the others.",
    "block": (
        "Blocks of trials were scored by models fitted on the rest. That flatters a little: "
        "another run with every class gives a truer score."
    ),
}


def verdict(calibration: Calibration) -> str:
    score, timing = calibration.score, calibration.model.timing
    what = f"{timing.window_s:g}-s windows" if isinstance(timing, Sliding) else "epochs"
    low, high = score.interval
    commands = held_out_commands(calibration.decoded) if calibration.decoded else None
    return (
        f"Held-out balanced accuracy: {score.balanced_accuracy:.1%} of {what} (95% interval "
        f"{low:.0%} to {high:.0%}, from {score.n_trials} trials).\n"
        f"Chance is {score.chance:.0%}; shuffled labels do as well with p = {score.p_value:.2g}.\n"
        + (f"{_as_commands(commands)}\n" if commands else "")
        + f"{_HELD_OUT[calibration.held_out]}\n{advice(score)}"
    )


def _as_commands(commands: CommandMeasures) -> str:
    parts = [f"{commands.n_decided} of {commands.n_trials} trials decided"]
    if commands.time_to_decision_s is not None:
        parts[0] += f", {commands.n_right} rightly, after {commands.time_to_decision_s:.1f} s"
    if commands.bits_per_minute is not None:
        parts.append(f"{commands.bits_per_minute:.1f} bits a minute")
    if commands.false_per_minute is not None:
        parts.append(f"{commands.false_per_minute:.1f} false commands a minute at rest")
    return f"As commands: {'; '.join(parts)}."


def advice(score: Score) -> str:
    if score.p_value >= 0.05:
        return (
            "Not distinguishable from chance: do not use it for feedback. Check the markers and "
            "the electrodes, make sure the person understood the task, and record more trials."
        )
    # 0 at chance, 1 when perfect. With two classes, 0.4 is the 70 % that control usually needs.
    if (score.balanced_accuracy - score.chance) / (1 - score.chance) < 0.4:
        return (
            "Better than chance, but weak: single decisions will often be wrong. Record more "
            "trials, or average decisions before acting on them."
        )
    if score.interval[0] <= score.chance:
        return "Promising, but the trials are too few to be sure. Record more."
    return "Clearly better than chance: good enough for feedback."
