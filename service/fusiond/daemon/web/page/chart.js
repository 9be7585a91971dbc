// One group's estimate, its band and its readings on a canvas.

const COLOURS = ["#e8710a", "#0f9d8a", "#b04fc9", "#d6336c", "#7a9a01", "#1c9ad6", "#a9743c", "#7d8597"];
const MARGIN = { left: 62, right: 10, top: 10, bottom: 24 };
const Z95 = 1.96;

export const colour = (index) => COLOURS[index % COLOURS.length];

// A number with enough digits to show a change of `step`.
export function rounded(value, step) {
  if (value === null) return "–";
  if (!(step > 0)) return String(Number(value.toPrecision(6)));
  const place = Math.floor(Math.log10(step));
  if (place >= -7 && Math.abs(value) < 1e10) return value.toFixed(Math.max(0, -place)).replace(/^-(?=[0.]*$)/, "");
  const digits = Math.floor(Math.log10(Math.abs(value) || step)) - place;
  return value.toExponential(Math.min(12, Math.max(0, digits)));
}

// Wild readings and the wide first band must not flatten the estimate, so they may leave the frame.
function range(group) {
  const stds = group.points.map((point) => point[2]).sort((a, b) => a - b);
  const typical = Z95 * stds[Math.floor(stds.length * 0.75)];
  const values = group.points.map((point) => point[1]);
  let low = Math.min(...values) - typical;
  let high = Math.max(...values) + typical;
  const reach = high - low || Math.abs(high) * 0.01 || 1;
  const readings = group.sensors.flatMap((sensor) => sensor.points.map((point) => point[1])).sort((a, b) => a - b);
  if (readings.length) {
    const trim = Math.floor(readings.length * 0.02);
    low = Math.max(Math.min(low, readings[trim]), low - 2 * reach);
    high = Math.min(Math.max(high, readings.at(-1 - trim)), high + 2 * reach);
  }
  const pad = (high - low || reach) * 0.05;
  return [low - pad, high + pad];
}

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= rough);
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: 20 }, (_, i) => (first + i) * step).filter((value) => value <= high);
}

export function draw(canvas, group) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const paint = (name) => style.getPropertyValue(name);
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  pen.textBaseline = "middle";
  pen.lineJoin = "round";
  pen.fillStyle = paint("--faint");
  if (!group.points.length) {
    pen.textAlign = "center";
    pen.fillText("No estimate yet", width / 2, height / 2);
    return;
  }

  const end = group.points.at(-1)[0];
  const start = Math.min(group.points[0][0], end - 20 * group.period);
  const [low, high] = range(group);
  const inner = { width: width - MARGIN.left - MARGIN.right, height: height - MARGIN.top - MARGIN.bottom };
  const x = (t) => MARGIN.left + ((t - start) / (end - start)) * (inner.width - 4);
  const y = (v) => MARGIN.top + Math.max(-10, Math.min(10, (high - v) / (high - low))) * inner.height;
  const trace = (points) => {
    pen.beginPath();
    for (const [t, v] of points) pen.lineTo(x(t), y(v));
  };

  const step = roundStep((high - low) / 6);
  pen.strokeStyle = paint("--rule");
  pen.textAlign = "right";
  for (const v of multiples(step, low, high)) {
    trace([[start, v], [end, v]]);
    pen.stroke();
    pen.fillText(rounded(v, step), MARGIN.left - 8, y(v), MARGIN.left - 10);
  }
  const rough = (end - start) / Math.max(2, inner.width / 130);
  const interval = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 21600, 86400].find((s) => s >= rough);
  pen.textAlign = "center";
  for (const t of multiples(interval ?? 86400 * Math.ceil(rough / 86400), start, end)) {
    const when = new Date(t * 1000);
    const label = rough > 21600 ? when.toLocaleDateString() : when.toLocaleTimeString([], { hourCycle: "h23" });
    if (x(t) < width - 30) pen.fillText(label, x(t), height - 10);
  }

  pen.beginPath();
  pen.rect(MARGIN.left, MARGIN.top, inner.width, inner.height);
  pen.clip();
  const edge = (sign) => group.points.map(([t, v, std]) => [t, v + sign * Z95 * std]);
  trace([...edge(1), ...edge(-1).reverse()]);
  pen.fillStyle = paint("--band");
  pen.fill();

  pen.globalAlpha = 0.6;
  group.sensors.forEach((sensor, index) => {
    pen.fillStyle = colour(index);
    for (const [t, v] of sensor.points) {
      pen.beginPath();
      pen.arc(x(t), y(Math.max(low, Math.min(high, v))), 2.2, 0, 2 * Math.PI);
      pen.fill();
    }
  });
  pen.globalAlpha = 1;

  trace(group.points);
  pen.strokeStyle = paint("--fused");
  pen.lineWidth = 2;
  pen.stroke();

  trace(group.points.filter((point) => point[3] !== null).map((point) => [point[0], point[3]]));
  pen.strokeStyle = paint("--ink");
  pen.lineWidth = 1;
  pen.setLineDash([4, 3]);
  pen.stroke();
}
