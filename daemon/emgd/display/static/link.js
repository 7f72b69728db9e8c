// The connection to the display's server, which is made again whenever it breaks.

import { decode } from "./wire.js";

const RETRY_MS = 500;
const GIVE_UP_MS = 5000; // a connection whose network vanished never closes by itself

export class Link {
  heardAt = -Infinity;
  refused = false; // the server is there, but has another token
  #socket;
  #triedAt;
  #wish = "{}";

  // `receive(topic, event)` gets every event.
  constructor(receive) {
    this.receive = receive;
    this.#connect();
    setInterval(() => {
      const silent = performance.now() - Math.max(this.heardAt, this.#triedAt) > GIVE_UP_MS;
      if (silent || this.#socket.readyState === WebSocket.CLOSED) this.#connect();
    }, RETRY_MS);
  }

  // Says which of the costly topics the view needs.
  wish(wish) {
    const text = JSON.stringify(wish);
    if (text !== this.#wish && this.#socket.readyState === WebSocket.OPEN) this.#socket.send(text);
    this.#wish = text;
  }

  #connect() {
    this.#socket?.close();
    this.#triedAt = performance.now();
    const socket = (this.#socket = new WebSocket(
      new URL("events", location.href).href.replace(/^http/, "ws"),
    ));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => socket.send(this.#wish);
    // A socket does not tell why it failed.
    socket.onerror = async () => (this.refused = (await fetch("static/icon.svg").catch(() => null))?.status === 403);
    socket.onmessage = ({ data }) => {
      this.heardAt = performance.now();
      socket.send("ack");
      for (const [topic, event] of decode(data)) this.receive(topic, event);
    };
  }
}
