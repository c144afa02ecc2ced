// Between the map's north and east and WGS 84, as rtsas/geodesy.py has it. Pairs are [north, east] or [lat, lon].

const SEMI_MAJOR_M = 6378137;
const ECCENTRICITY_SQUARED = 6.69437999014e-3;
const RADIAN = Math.PI / 180;

const wrapped = (longitude) => ((((longitude + 180) % 360) + 360) % 360) - 180;

function metresPerDegree(latitude) {
  const w = 1 - ECCENTRICITY_SQUARED * Math.sin(latitude * RADIAN) ** 2;
  const radii = [(1 - ECCENTRICITY_SQUARED) / w ** 1.5, Math.max(Math.cos(latitude * RADIAN), 1e-9) / w ** 0.5];
  return radii.map((radius) => radius * SEMI_MAJOR_M * RADIAN);
}

export function toDegrees([north, east], origin) {
  const scale = metresPerDegree(origin[0] + north / metresPerDegree(origin[0])[0] / 2);
  return [origin[0] + north / scale[0], wrapped(origin[1] + east / scale[1])];
}

export function toMetres([latitude, longitude], origin) {
  const scale = metresPerDegree((origin[0] + latitude) / 2);
  return [(latitude - origin[0]) * scale[0], wrapped(longitude - origin[1]) * scale[1]];
}
