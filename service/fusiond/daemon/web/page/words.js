// Numbers and times as text.

// A number with enough digits to show a change of `step`.
export function rounded(value, step) {
  if (value === null) return "–";
  if (!(step > 0)) return String(Number(value.toPrecision(6)));
  const place = Math.floor(Math.log10(step));
  if (place >= -7 && Math.abs(value) < 1e10) return value.toFixed(Math.max(0, -place)).replace(/^-(?=[0.]*$)/, "");
  const digits = Math.floor(Math.log10(Math.abs(value) || step)) - place;
  return value.toExponential(Math.min(12, Math.max(0, digits)));
}

export function lasting(seconds) {
  if (seconds < 120) return `${Math.max(0, seconds).toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

// With the date, unless it is that of `now`.
export function moment(t, now) {
  const when = new Date(t * 1000);
  const today = when.toDateString() === new Date(now * 1000).toDateString();
  const date = today ? {} : { day: "numeric", month: "short" };
  return when.toLocaleString([], { ...date, hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
}

// A sensor's reading in its own unit, with the digits that show a third of its noise. No zeros are added to what it sent.
export function reading(value, { noise, unit }) {
  const digits = noise > 0 ? rounded(value, noise / 3) : Math.abs(value) < 1e6 ? rounded(value) : value.toFixed(0);
  return `${Number(Number(digits).toPrecision(12))} ${unit}`.replace(/ °(?= |$)/, "°").trim();
}

const OUTCOMES = {
  superseded: "superseded by a newer one",
  retained: "retained by the broker from earlier",
  too_late: "too late",
  future: "stamped in the future",
  malformed: "unreadable",
  missing: "without a value",
  overload: "dropped under overload",
};

// What became of `count` readings that were not used.
export const outcome = (name, count) => OUTCOMES[name] ?? (count > 1 ? `${name}s` : name);

// The age of a value that rests on old readings. `heard` is the time of the newest that is trusted.
export const oldness = ({ heard }, now) => (heard === null ? "old, age unknown" : `${lasting(now - heard)} old`);

export const DEGREE = 111195; // metres of latitude

// A value, or a position's coordinates, and the ±, all to the second digit of the uncertainty.
export function estimate({ value, position, in_degrees, uncertainty, unit }) {
  const step = uncertainty / 10;
  const figures = (position ?? [value]).map((each) => rounded(each, in_degrees ? Math.max(step / DEGREE, 1e-7) : step));
  if (!figures.length || uncertainty === null) return ["–", ""];
  return [figures.join(", "), `± ${rounded(uncertainty, step)} ${unit ?? ""}`];
}
