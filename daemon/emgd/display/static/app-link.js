// The app's link to its server. Each request names the examination that the user saw when making it.

import { complain, ignoringDoubleClicks, toast } from "./dom.js";
import { request } from "./wire.js";

const POLL_MS = 400;

export const app = {
  state: null,
  offline: "",
  busy: 0, // requests under way
  // What is on screen. While this tab is changing to another examination, its name is not yet known.
  seen: { exam: null },
  onchange: () => {},
};
let turn = Promise.resolve(); // requests go one at a time, so that an older state never follows a newer

function inTurn(work) {
  const done = turn.then(work);
  turn = done.catch(() => {});
  return done;
}

function receive(state) {
  const { exam } = app.seen;
  if (exam !== undefined && exam !== state.exam) {
    if (exam) toast("Another examination has been opened, in another tab or by a restart.");
    document.activeElement.blur(); // or the rest of a word would go to the other one
    app.seen = { exam: state.exam };
  }
  app.state = state;
  app.onchange();
}

// Rejects with the server's reason.
export async function send(action, body = {}, seen = app.seen, answered = () => {}) {
  app.busy++;
  app.onchange();
  try {
    await inTurn(async () => {
      const state = await request(`do/${action}`, { ...body, exam: seen.exam ?? "" });
      answered(state);
      receive(state);
    });
  } finally {
    app.busy--;
    app.onchange();
  }
}

export const act = (action, body, seen) => send(action, body, seen).catch(complain);

// For an action that opens another examination. What is typed from now on belongs to that one.
export function change(action, body, seen = app.seen) {
  const next = (app.seen = { exam: undefined });
  return send(action, body, seen, (state) => (next.exam = state.exam)).catch(({ message }) => {
    next.exam = "";
    toast(message, true);
  });
}

// A button acts once for a double click, though the first click may have changed its meaning.
export function onPress(button, action) {
  button.onclick = ignoringDoubleClicks(() => action(app.seen));
}

export async function poll() {
  await inTurn(async () => {
    const state = await request("state").catch(() => null);
    app.offline = state ? "" : "The app does not answer. Start it again: nothing that was saved is lost.";
    state ? receive(state) : app.onchange();
  }).finally(() => setTimeout(poll, POLL_MS));
}
