import { compare } from '../measure.js'
import { figure, printSpeeds, verdict } from '../report.js'
import { WORKLOADS } from '../workloads.js'

/** The least throughput through the layers, over that of Redis alone. */
const TARGETS = { 'read-mostly': 3, web: 2 }

export async function run(flags) {
  if (!flags.peers.includes('redis')) return undefined
  const results = {}
  for (const [name, target] of Object.entries(TARGETS)) {
    console.log(`\nlayers: ${name}, through a SharedCache in front of Redis`)
    const peers = await compare(`layers-${name}`, WORKLOADS[name], {
      ...flags,
      peers: ['layered', 'redis', 'redis-csc'],
    })
    const ratio = peers.layered.perSecond / peers.redis.perSecond
    results[name] = { ...printSpeeds(peers, {}, 'layered'), ratio }
    console.log(`  ${figure(ratio, 2)} × redis alone ${verdict(target, ratio >= target)}`)
  }
  return results
}
