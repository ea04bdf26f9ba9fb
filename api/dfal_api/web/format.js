// Numbers, times and lists as text.

export function number(value, digits = 4) {
  if (value == null) return "–";
  const size = Math.abs(value);
  const extreme = size > 0 && (size < 1e-4 || size >= 1e7);
  return extreme ? value.toExponential(Math.min(digits, 3) - 1) : String(Number(value.toPrecision(digits)));
}

/** As `number`, but with its trailing zeros, for a column of a table. */
export function figure(value, digits = 4) {
  const size = Math.abs(value);
  return size >= 1e-4 && size < 10 ** (digits - 1) ? value.toPrecision(digits) : number(value, digits);
}

export const count = (value) => value?.toLocaleString("en") ?? "–";

export const plural = (size, noun) => `${count(size)} ${noun}${size === 1 ? "" : "s"}`;

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export const sum = (values) => values.reduce((total, value) => total + value, 0);

export function listing(names, shown = 6) {
  if (names.length > shown) return `${names.slice(0, shown).join(", ")} and ${count(names.length - shown)} more`;
  return names.length > 1 ? `${names.slice(0, -1).join(", ")} and ${names.at(-1)}` : names.join("");
}

export function bytes(value) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(value, 1)) / 3));
  return `${number(value / 1000 ** power, 3)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

export function duration(seconds) {
  if (seconds < 90) return `${Math.max(1, Math.round(seconds))} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${number(seconds / 3600, 2)} h`;
}

export const moment = (text) => new Date(text).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
