// Numbers and names as the pages write them.

export const fixed = (value, digits = 0) => (Number.isFinite(value) ? value.toFixed(digits) : "–");
export const percent = (share) => (Number.isFinite(share) ? `${Math.round(100 * share)} %` : "–");
export const short = (value, digits = 3) => String(Number(value.toPrecision(digits)));
export const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

export function volts(uv) {
  if (!Number.isFinite(uv)) return "–";
  return Math.abs(uv) >= 1000 ? `${short(uv / 1000)} mV` : `${short(uv)} µV`;
}

export const duration = (ms) => (ms >= 1000 ? `${short(ms / 1000)} s` : `${short(ms)} ms`);

// Seconds as m:ss or h:mm:ss, and back. Text that is no time gives NaN.
export function clock(seconds) {
  const whole = Math.round(seconds);
  const two = (value) => String(value % 60).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  return `${minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes)}`}:${two(whole)}`;
}

export function secondsOf(text) {
  const time = /^\s*((\d+:){0,2}(\d+\.?\d*|\.\d+))\s*s?\s*$/.exec(text.replace(",", "."));
  return time ? time[1].split(":").reduce((sum, part) => 60 * sum + Number(part), 0) : NaN;
}

export const unitTitle = (unit) => (unit.name ? `${unit.name} (${unit.unit})` : `Unit ${unit.unit}`);

// A label that only repeats the channel's number is left out.
export function channelTitle(labels, channel) {
  const label = labels[channel - 1] ?? "";
  const redundant = !label || new RegExp(`^(ch(annel)?)?[ _]?0*${channel}$`, "i").test(label);
  return redundant ? `Channel ${channel}` : `${channel} · ${label}`;
}

// A spreadsheet runs a cell that starts with one of = + - @ as a formula; an apostrophe keeps it text.
export function csv(rows) {
  const cell = (value) => {
    if (typeof value !== "string") return value ?? "";
    const text = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
    return /[",;\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
  };
  return rows.map((row) => row.map(cell).join(",") + "\r\n").join("");
}
