"""Print each decision with nothing but ZeroMQ: python examples/bare_subscriber.py [ADDRESS]."""

import json
import sys

import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.subscribe("decision ")
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")

while True:
    topic, text = socket.recv_string().split(" ", 1)
    decision = json.loads(text)
    print(decision["seq"], json.dumps(decision["p"]), flush=True)
