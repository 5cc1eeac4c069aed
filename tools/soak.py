"""Hours of signal through the daemon, sped up, with faults thrown in. All stays on loopback.

It fails if a decision is missing, if one is flagged away from a fault, if a fault goes unflagged,
or if memory grows by more than 5 %.
"""

import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click
import numpy as np
import psutil
import pylsl
import zmq
from speed_models import folder_option, model_file

from bci_online.acquisition.loopback import confine_to_loopback, free_port
from bci_online.bench.signal import eeg_outlet, noise_for
from bci_online.model.file import read_model

RATE_HZ = 512
FAULT_EVERY_S = 600
FAULT_LASTS_S = 8
"""From a fault's start until the decisions must be clean again."""
AHEAD_S = 20
RECORDING_SPEED = 100
"""Times real time. Flat out, memory would show how much waits for the disk, and not a leak."""
FAULTS = ("nan", "flat", "rail", "lost", "clock back", "clock forward", "suspend", "return")


class Soak:
    """An amplifier that stays a little ahead of the decisions, and a subscriber."""

    def __init__(self, path: Path, record: list[str]) -> None:
        self.model = read_model(path)
        self.noise = noise_for(self.model, RATE_HZ, RATE_HZ)
        self.outlet = eeg_outlet("soak", self.model.channels, RATE_HZ)
        address = f"tcp://127.0.0.1:{free_port()}"
        self.socket, self.stalled = (zmq.Context.instance().socket(zmq.SUB) for _ in range(2))
        for socket in (self.socket, self.stalled):
            socket.rcvtimeo, socket.linger = 60_000, 0
            socket.subscribe(b"")
            socket.connect(address)
        options = ["--stream", "soak", "--publish", address, *record]
        command = [sys.executable, "-m", "bci_online", "run", str(path), *options]
        self.daemon = psutil.Popen(command, stderr=subprocess.DEVNULL)
        self.second, self.offset_s, self.state = 0, pylsl.local_clock(), ""
        self.decisions: list[tuple[int, int, bool]] = []

    def hear(self, until_s: float = 0, state: str | None = None) -> None:
        deadline = time.monotonic() + 60
        while (self.state != state) if state else (self.decided_s() < until_s):
            topic, _, text = self.socket.recv().partition(b" ")
            body = json.loads(text)
            if topic == b"decision":
                flagged = bool(set(body["flags"]) - {"late"})
                self.decisions.append((body["seq"], body["sample"], flagged))
            self.state = body.get("state", self.state)
            if time.monotonic() > deadline:
                raise click.ClickException(f"Stuck at second {self.second}: {body}")

    def decided_s(self) -> float:
        return self.decisions[-1][1] / RATE_HZ if self.decisions else 0

    def send_second(self, fault: str | None) -> None:
        chunk = self.noise[self.second % len(self.noise)].copy()
        if fault == "nan":
            chunk[100:120, 3] = np.nan
        elif fault in ("flat", "rail"):
            chunk[:, 5] = 0 if fault == "flat" else 262_143
        elif fault == "suspend":
            self.daemon.suspend()
            time.sleep(1)
            self.daemon.resume()
        elif fault == "return":
            self.hear(self.second)
            self.outlet = None
            self.hear(state="searching")
            self.outlet = eeg_outlet("soak", self.model.channels, RATE_HZ)
            self.hear(state="ready")
        self.offset_s += {"lost": 0.3, "clock back": -100, "clock forward": 15}.get(fault, 0)
        self.second += 1
        self.outlet.push_chunk(chunk, self.offset_s + self.second - 1 / RATE_HZ)
        self.hear(self.second - AHEAD_S)


def judge(soak: Soak, faults: dict[int, str], memory_mb: list[float]) -> bool:
    seq, sample, flagged = np.array(soak.decisions).T
    timing, at_s = soak.model.timing, sample / RATE_HZ
    due = np.arange(timing.window_s, soak.second + 1e-9, timing.step_s)
    spanning, near = np.zeros(len(due), bool), at_s < FAULT_LASTS_S
    n_unnoticed = 0
    for second, fault in faults.items():
        if fault == "return":  # No window spans a break.
            spanning |= (due > second) & (due < second + timing.window_s)
        if fault != "suspend":
            touched = (at_s > second) & (at_s < second + FAULT_LASTS_S)
            near |= touched
            n_unnoticed += not flagged[touched].any()
    n_missing = len(np.setdiff1d(np.round(due[~spanning] * RATE_HZ), sample))
    n_skipped, n_stray = int((np.diff(seq) != 1).sum()), int(flagged[~near].sum())
    first = len(memory_mb) // 8  # By then each kind of fault has been seen, in a run of 8 hours.
    growth = max(memory_mb[first:]) / memory_mb[first] - 1
    click.echo(
        f"{soak.second / 3600:g} hours, {len(faults)} faults, {len(seq)} decisions: {n_missing} "
        f"missing, {n_skipped} skipped in seq, {n_stray} flagged away from a fault, {n_unnoticed} "
        f"faults unflagged. Memory: {memory_mb[0]:.0f} MB at the start, {memory_mb[first]:.0f} MB "
        f"after an eighth, at most {growth:+.1%} from then on."
    )
    return not (n_missing or n_skipped or n_stray or n_unnoticed or growth > 0.05)


@click.command(help=__doc__)
@folder_option
@click.option("--hours", type=click.FloatRange(0.1), default=8.0, show_default=True)
@click.option("--recipe", default="imagery-wmn", show_default=True)
@click.option("--record", is_flag=True, help="Record too: 0.5 GB of temporary space an hour.")
def main(folder: Path, hours: float, recipe: str, record: bool) -> None:
    confine_to_loopback()
    n_seconds, memory_mb = round(hours * 3600), []
    starts = range(FAULT_EVERY_S // 2, n_seconds - FAULT_LASTS_S, FAULT_EVERY_S)
    faults = dict(zip(starts, itertools.cycle(FAULTS)))
    with tempfile.TemporaryDirectory() as scratch:
        soak = Soak(model_file(folder, recipe), ["--record", f"{scratch}/soak.xdf"] * record)
        try:
            soak.hear(state="ready")
            for second in range(n_seconds):
                due = time.monotonic() + record / RECORDING_SPEED
                soak.send_second(faults.get(second))
                time.sleep(max(0.0, due - time.monotonic()))
                if second % 60 == 59:
                    memory_mb.append(soak.daemon.memory_info().rss / 1e6)
            soak.hear(n_seconds)
        finally:
            soak.daemon.terminate()
            soak.daemon.wait()
    sys.exit(not judge(soak, faults, memory_mb))


if __name__ == "__main__":
    main()
