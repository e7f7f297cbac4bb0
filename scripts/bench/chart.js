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
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" font-family="sans-serif" font-size="12" fill="#1f2933">`,
    `<rect width="${WIDTH}" height="${y}" fill="#fff"/>`,
    ...parts,
    '</svg>\n',
  ].join('\n')
}
