// Reads what wire.py writes. An array of several dimensions becomes nested lists of Float32Arrays.

export function decode(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  const text = new TextDecoder().decode(new Uint8Array(buffer, 4, length));
  return JSON.parse(text, (_, value) =>
    value?.$array === undefined ? value : nest(buffer, 4 + length + value.$array, value.shape),
  );
}

function nest(buffer, offset, [length, ...rest]) {
  if (!rest.length) return new Float32Array(buffer, offset, length);
  const bytes = rest.reduce((product, size) => product * size, 4);
  return Array.from({ length }, (_, i) => nest(buffer, offset + i * bytes, rest));
}

// Asks the server, and throws its explanation if it refuses. The error is `stale` if the page was out of date.
export async function request(path, body) {
  const options = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  };
  const response = await fetch(path, options).catch(() => {
    throw new Error("The display's server does not answer. Check that it is running.");
  });
  if (!response.ok) throw Object.assign(new Error(await response.text()), { stale: response.status === 409 });
  return decode(await response.arrayBuffer());
}
