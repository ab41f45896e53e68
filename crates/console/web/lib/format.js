// Numbers and times as text.

const GROUPED = new Intl.NumberFormat("en");
const SCALED = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** Such as 1,234,567. @param {number} number */
export function grouped(number) {
  return GROUPED.format(number);
}

/** Such as 1.23M. @param {number} number */
export function scaled(number) {
  const power = Math.min(Math.max(Math.floor(Math.log10(number * 1.0005) / 3), 0), 5);
  const value = number < 10 ? Math.round(number * 10) / 10 : number / 1000 ** power;
  return SCALED.format(value) + ["", "k", "M", "G", "T", "P"][power];
}

/** Such as "3 rules". @param {number} number @param {string} noun */
export function counted(number, noun) {
  return `${grouped(number)} ${noun}${number === 1 ? "" : "s"}`;
}

/** @param {number} share From 0 to 1. */
export function percent(share) {
  return `${(100 * share).toFixed(share > 0 && share < 0.1 ? 1 : 0)}%`;
}

/** In the largest unit of which there are two. @param {number} seconds */
export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

/** The local time of day. @param {number} time In seconds since 1970. @param {1 | 2 | 3} [digits] */
export function clock(time, digits) {
  const parts = { hour: "2-digit", minute: "2-digit", second: "2-digit", fractionalSecondDigits: digits };
  return new Date(1000 * time).toLocaleTimeString("en-GB", parts);
}

/** For the daemon's texts that start with a word, and not with a name. @param {string} text */
export function sentence(text) {
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;
}

/** Compares names so that p2 comes before p10. */
export const byName = new Intl.Collator("en", { numeric: true }).compare;
