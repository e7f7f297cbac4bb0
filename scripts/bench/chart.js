import { figure } from './report.js'

const [WIDTH, LABELS, BARS, ROW] = [720, 210, 420, 18]
const NAMES = { 'redis-csc': 'Redis, client cache', redis: 'Redis', lmdb: 'LMDB' }

/** One group of bars for each workload, each on a scale of its own. */
export function drawChart(results) {
  const parts = []
  const text = (x, y, content, extra = '') =>
    parts.push(`<text x="${x}" y="${y}" ${extra}>${content}</text>`)
  text(16, 26, 'Calls a second; longer is better', 'font-size="15" font-weight="bold"')
  let y = 44
  for (const [workload, { peers }] of Object.entries(results)) {
    const most = Math.max(...Object.values(peers).map(({ perSecond }) => perSecond))
    text(16, y + 12, workload, 'font-weight="bold"')
    for (const [peer, { perSecond }] of Object.entries(peers)) {
      const length = Math.ceil((BARS * perSecond) / most)
      const fill = peer === 'hivecache' ? '#d98e04' : '#9aa5b1'
      parts.push(
        `<rect x="${LABELS + 20}" y="${y}" width="${length}" height="${ROW - 3}" fill="${fill}"/>`,
      )
      text(LABELS + 14, y + 12, NAMES[peer] ?? peer, 'text-anchor="end"')
      text(LABELS + 26 + length, y + 12, figure(perSecond))
      y += ROW
    }
    y += ROW
  }
  return svg(y, parts)
}

/** One line for each series of percentages. The sizes are evenly spaced, so they should double. */
export function drawCurves(title, sizes, series) {
  const all = Object.values(series).flat()
  const [low, high] = [
    Math.floor(Math.min(...all) / 10) * 10,
    Math.ceil(Math.max(...all) / 10) * 10,
  ]
  const x = (i) => Math.round(60 + (i * 560) / (sizes.length - 1))
  const y = (rate) => Math.round(280 - ((rate - low) * 230) / (high - low))
  const parts = [
    `<text x="16" y="26" font-size="15" font-weight="bold">${title}, by entries</text>`,
  ]
  for (let rate = low; rate <= high; rate += 10) {
    parts.push(`<path d="M${x(0)} ${y(rate)}H${x(sizes.length - 1)}" stroke="#e4e7eb"/>`)
    parts.push(`<text x="50" y="${y(rate) + 4}" text-anchor="end">${rate}%</text>`)
  }
  for (const [i, size] of sizes.entries())
    parts.push(`<text x="${x(i)}" y="300" text-anchor="middle">${figure(size)}</text>`)
  for (const [place, [name, rates]] of Object.entries(series).entries()) {
    const colour = place === 0 ? '#616e7c' : '#d98e04'
    const points = rates.map((rate, i) => `${x(i)},${y(rate)}`).join(' ')
    parts.push(`<polyline points="${points}" fill="none" stroke="${colour}" stroke-width="2"/>`)
    parts.push(`<text x="640" y="${100 - 18 * place}" fill="${colour}">${name}</text>`)
  }
  return svg(316, parts)
}

const svg = (height, parts) =>
  [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="12" fill="#1f2933">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    ...parts,
    '</svg>\n',
  ].join('\n')
