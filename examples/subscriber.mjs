// Print each decision from the WebSocket of `bci-online run MODEL --monitor 8080`.
//
//   node --experimental-websocket examples/subscriber.mjs [ws://127.0.0.1:8080/ws]
//
// Node 22 and later need no flag. `follow` also works in a page that --allow-origin names.

function follow(address, onDecision) {
  const socket = new WebSocket(address);
  socket.onmessage = ({ data }) => {
    const space = data.indexOf(" ");
    if (data.slice(0, space) === "decision") onDecision(JSON.parse(data.slice(space)));
  };
  socket.onopen = () => console.error(`Connected to ${address}.`);
  // The daemon may start later, or restart. Node reports a refused connection only as an error.
  socket.onerror = socket.onclose = () => {
    socket.onerror = socket.onclose = null;
    setTimeout(follow, 500, address, onDecision);
  };
}

if (!globalThis.WebSocket) {
  console.error("This Node has no WebSocket. Use Node 22, or add --experimental-websocket.");
  process.exit(1);
}
follow(process.argv[2] ?? "ws://127.0.0.1:8080/ws", ({ seq, p }) => console.log(seq, JSON.stringify(p)));
