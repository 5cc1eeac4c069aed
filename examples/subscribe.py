"""Print each decision with the typed client: python examples/subscribe.py [ADDRESS]."""

import sys

from bci_online import subscribe

address = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555"

for decision in subscribe(address):
    if decision.label is None:
        print(decision.seq, "no decision", *decision.flags, flush=True)
    else:
        print(decision.seq, decision.label, f"{decision.p[decision.label]:.2f}", flush=True)
