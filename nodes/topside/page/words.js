// Numbers as the operator reads them.

export const fixed = (value, digits, unit = "") => (Number.isFinite(value) ? value.toFixed(digits) + unit : "–");

export function length(metres) {
  const size = Math.abs(metres);
  if (size >= 10000) return fixed(metres / 1000, 2, " km");
  if (size < 0.1) return fixed(metres * 1000, size < 0.01 ? 1 : 0, " mm");
  return fixed(metres, size < 100 ? 2 : 1, " m");
}

export const area = (m2) => (m2 < 1e5 ? fixed(m2, m2 < 10 ? 3 : 0, " m²") : fixed(m2 / 1e6, 2, " km²"));
export const rate = (bitS) => `${Math.round(bitS / 1000)} kbit/s`;

export function isoTime(unixS) {
  const date = new Date(1000 * unixS);
  return Number.isNaN(date.getTime()) ? null : date.toISOString();
}

export const clock = (unixS) => isoTime(unixS)?.slice(-13, -5) ?? "–";

export function duration(seconds) {
  const whole = Math.floor(seconds);
  const two = (n) => String(n).padStart(2, "0");
  const hours = whole >= 3600 ? `${Math.floor(whole / 3600)}:` : "";
  return `${hours}${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}`;
}

export function degrees([latitude, longitude]) {
  const part = (value, signs) => `${Math.abs(value).toFixed(7)}° ${signs[+(value < 0)]}`;
  return `${part(latitude, "NS")}  ${part(longitude, "EW")}`;
}
