// What is left of the live trace when each firing's template is taken away.

// `firings` are {sample, template, center}, and `samples` start at sample `first`.
export function residual(first, samples, firings) {
  const left = samples.slice();
  const spans = firings.map(({ sample, template, center }) => {
    const offset = sample - center - first;
    return {
      template,
      offset,
      start: Math.max(1, -offset),
      stop: Math.min(template.length - 1, left.length - offset),
    };
  });
  for (const { template, offset, start, stop } of spans) {
    for (let i = start; i < stop; i++) left[offset + i] -= template[i];
  }
  // A firing is timed to a whole sample. The fraction left over shows as a multiple of the template's slope.
  for (const { template, offset, start, stop } of spans) {
    const slope = (i) => (template[i + 1] - template[i - 1]) / 2;
    let [along, energy] = [0, 0];
    for (let i = start; i < stop; i++) {
      along += left[offset + i] * slope(i);
      energy += slope(i) ** 2;
    }
    const shift = Math.max(-1, Math.min(1, along / energy)) || 0;
    for (let i = start; i < stop; i++) left[offset + i] -= shift * slope(i);
  }
  return left;
}
