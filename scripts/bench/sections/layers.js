import { compare } from '../measure.js'
import { figure, printSpeeds, verdict } from '../report.js'
import { WORKLOADS } from '../workloads.js'

export async function run(flags) {
  if (!flags.peers.includes('redis')) return undefined
  console.log('\nlayers: read-mostly, through a SharedCache in front of Redis')
  const peers = await compare('layers', WORKLOADS['read-mostly'], {
    ...flags,
    peers: ['layered', 'redis', 'redis-csc'],
  })
  const result = printSpeeds(peers, {}, 'layered')
  const ratio = peers.layered.perSecond / peers.redis.perSecond
  console.log(`  ${figure(ratio, 2)} × redis alone ${verdict(1.5, ratio >= 1.5)}`)
  return { ...result, ratio }
}
