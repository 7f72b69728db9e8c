// The live page: joins the link, the store and the views.

import { $ } from "./dom.js";
import { Feedback } from "./feedback.js";
import { showHealth } from "./health.js";
import { bindKeys } from "./keys.js";
import { Link } from "./link.js";
import { Monitor } from "./monitor.js";
import { Movement } from "./movement.js";
import { Overview } from "./overview.js";
import { Store } from "./store.js";
import { Trends } from "./trends.js";

const FRAME_MS = 50; // the pace at which samples arrive
const HEALTH_MS = 100;

document.body.classList.toggle("framed", window !== top);
const store = new Store();
const views = {
  monitor: new Monitor(store, update),
  channels: new Overview(store, (channel) => {
    views.monitor.choose(channel);
    location.hash = "#/monitor";
  }),
  feedback: new Feedback(store, update),
  movement: new Movement(store),
  // In the app, one source goes on from person to person, and their trends would run together.
  ...(window === top && { trends: new Trends(store) }),
};
const link = new Link((topic, event) => {
  store.apply(topic, event);
  for (const view of Object.values(views)) view.receive(topic, event);
});
let current, live, frame;

function route() {
  const name = location.hash.slice(2);
  current = Object.hasOwn(views, name) ? name : "monitor";
  for (const id of Object.keys(views)) {
    $(id).hidden = id !== current;
    $(`to-${id}`).ariaCurrent = id === current ? "page" : null;
  }
  update();
}

function update() {
  // A page that is neither seen nor heard asks the daemon for nothing costly.
  const idle = document.hidden && !(current === "monitor" && views.monitor.audible);
  link.wish(idle ? {} : views[current].wish);
  frame ??= requestAnimationFrame(() => {
    frame = null;
    views[current].draw(live);
  });
}

function checkHealth() {
  live = showHealth(link, store, current === "monitor" && views.monitor.frozen);
  views.feedback.watch(live);
  $("to-movement").classList.toggle("calling", Boolean(views.movement.cue));
}

const switches = Object.keys(views).map((id, i) => [i + 1, () => (location.hash = `#/${id}`)]);
bindKeys(() => [
  ...views[current].keys,
  ["The views, from the left", Object.fromEntries(switches)],
]);
addEventListener("hashchange", route);
document.addEventListener("visibilitychange", checkHealth);
setInterval(checkHealth, HEALTH_MS);
setInterval(update, FRAME_MS);
route();
