// Two or three round ticks for a short logarithmic axis, where Bokeh's own would crowd or vanish.
const { start, end } = cb_data;
if (!(start > 0 && end > start && end < Infinity)) return [];
let ticks = [];
for (const digits of [[1], [1, 3], [1, 2, 5], [1, 1.5, 2, 3, 4, 5, 6, 8]]) {
  ticks = [];
  for (let power = Math.floor(Math.log10(start)); power <= Math.log10(end); power++) {
    ticks.push(...digits.map((digit) => digit * 10 ** power).filter((tick) => start <= tick && tick <= end));
  }
  if (ticks.length >= 2) break;
}
if (ticks.length < 2) ticks = [0.2, 0.8].map((share) => start * (end / start) ** share);
const stride = Math.ceil(ticks.length / 3);
return ticks.filter((_, i) => i % stride === 0);
