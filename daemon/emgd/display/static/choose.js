// The app's dialogs for a device, and for a file of its folder.

import { ask, complain, element, setOptions, setPressed, toast } from "./dom.js";
import { request } from "./wire.js";

const SIMULATED = [
  ["A simulated healthy muscle", "sim:channels=1"],
  ["A simulated myopathy", "sim:channels=1,muscle=myopathic"],
  ["A simulated neuropathy", "sim:channels=1,muscle=neurogenic,fibrillations=1,sharp_waves=1"],
];
const OPTIONS = [
  ["channels", "Channels, such as 1 or 1-4", "text"],
  ["scale_uv", "Microvolts a count", "number"],
  ["rate_hz", "Samples a second", "number"],
  ["stream", "Stream or variable, of a file with several", "text"],
  ["raw", "Raw layout, such as int16,4", "text"],
];

export const listOf = (path, body) => request(path, body).catch((error) => complain(error) ?? []);
const choice = (text, onclick) => element("button", { type: "button", onclick }, text);

// Returns the fields for what a source may leave unsaid, and a function that reads them.
function options() {
  const inputs = OPTIONS.map(([, , type]) => element("input", { type, step: "any" }));
  const labels = OPTIONS.map(([, text], i) => element("label", {}, text, inputs[i]));
  const value = ({ value, type }) => (value === "" ? null : type === "number" ? Number(value) : value);
  return [
    element("details", {}, element("summary", {}, "What the source does not state"), ...labels),
    () => Object.fromEntries(OPTIONS.map(([name], i) => [name, value(inputs[i])])),
  ];
}

export async function chooseDevice() {
  const input = element("input", { required: true, placeholder: "serial:/dev/ttyACM0", ariaLabel: "Address" });
  const row = (text, source) => choice(text, () => (input.value = source));
  const list = element("div", { className: "choices" }, ...SIMULATED.map((each) => row(...each)));
  const find = async (path) => {
    const devices = await listOf(path, {});
    list.prepend(
      ...devices.map(({ source, description, problems }) => row([source, description, ...problems].filter(Boolean).join(" · "), source)),
    );
    return devices.length;
  };
  list.append(
    choice("Look for LSL streams on the network", async () => (await find("devices?lsl")) || toast("None found.")),
  );
  find("devices");
  const [more, read] = options();
  const body = element("div", {}, list, input, more);
  const agreed = await ask("Connect a device", "Choose one, or type its address.", "Connect", body);
  return agreed ? { device: input.value, ...read() } : null;
}

// Resolves to the chosen file's path from the app's folder, or to null.
export async function browse(title, explanation, verb, ...more) {
  const list = element("div", { className: "choices" });
  let chosen = null;
  const allow = (path) => {
    chosen = path;
    list.closest("form").querySelector(".primary").disabled = !path;
  };
  async function show(parts) {
    const entries = await listOf(`files?${new URLSearchParams({ in: parts.join("/") })}`);
    const pick = (name, button) => {
      for (const other of list.children) setPressed(other, other === button);
      allow([...parts, name].join("/"));
    };
    // The second click of a double one would land on what the first has brought up.
    const enter = (text, place) => choice(text, ({ detail }) => detail < 2 && show(place));
    const rows = entries.map(({ name, folder }) =>
      folder ? enter(`${name}/`, [...parts, name]) : choice(name, ({ target }) => pick(name, target)),
    );
    if (parts.length) rows.unshift(enter("↑ Back", parts.slice(0, -1)));
    list.replaceChildren(...(rows.length ? rows : [element("p", {}, "The app's folder is empty.")]));
    allow(null);
  }
  const agreed = ask(title, explanation, verb, element("div", {}, list, ...more));
  allow(null);
  show([]);
  return (await agreed) ? chosen : null;
}

// Resolves to [what to do, the file and its options], or to null.
export async function chooseRecording() {
  const use = element("select", { ariaLabel: "What to do with it" });
  setOptions(use, [
    ["add", "Add it to the examination"],
    ["connect", "Play it, to see and hear it"],
  ]);
  const [more, read] = options();
  const file = await browse("Open a recording", "From the app's folder.", "Open", use, more);
  return file && [use.value, { file, ...read() }];
}
