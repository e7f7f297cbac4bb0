import { parseArgs } from 'node:util'
import { PEERS, RIVALS } from './peers.js'
import { WORKLOADS } from './workloads.js'

export const usage = (sections) => `Usage: npm run bench -- [section...] [flags]

Sections: ${sections.join(', ')}
The default is throughput and memory.

  --all             every section but soak
  --workloads A,B   of ${Object.keys(WORKLOADS).join(', ')} (all)
  --peers A,B       of ${RIVALS.join(', ')} (all), baseline, and ideal, which does no work
  --rounds N        rounds to take the median of (3)
  --seconds S       measured time in a round (2)
  --warmup S        unmeasured time before it (3)
  --attempts N      tries of a round while the host steals CPU; the least disturbed counts (5)
  --workers N       cluster workers (2)
  --entries N       entries in the sections that fill a store (1000000)
  --trace FILE      replay this file of one key a line
  --capacity A,B    entries in the cache for the trace (500,2000)
  --minutes M       length of the soak (10)
  --baseline DIR    a built checkout, for the load and tags sections and the peer baseline
  --chart FILE      draw the throughput or the policies there, as SVG
  --profile DIR     write CPU profiles of the owner and the workers, for the measured time
  --json FILE       write the results there too`

const text = (fallback) => ({ type: 'string', ...(fallback && { default: fallback }) })

function among(what, names, known) {
  const unknown = names.find((name) => !known.includes(name))
  if (unknown === undefined) return [...new Set(names)]
  throw new Error(`There is no ${what} ${JSON.stringify(unknown)}. Choose of: ${known.join(', ')}.`)
}

function positive(flag, given, isValid = Number.isSafeInteger) {
  const number = Number(given)
  if (isValid(number) && number > 0) return number
  const kind = isValid === Number.isSafeInteger ? 'whole number' : 'number'
  throw new Error(`--${flag} takes a ${kind} above 0, not ${JSON.stringify(given)}.`)
}

export function parseFlags(sections) {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      workloads: text(Object.keys(WORKLOADS).join()),
      peers: text(RIVALS.join()),
      rounds: text('3'),
      seconds: text('2'),
      warmup: text('3'),
      attempts: text('5'),
      workers: text(),
      entries: text('1000000'),
      trace: text(),
      capacity: text('500,2000'),
      minutes: text('10'),
      baseline: text(),
      chart: text(),
      all: { type: 'boolean' },
      profile: text(),
      json: text(),
      help: { type: 'boolean', short: 'h' },
    },
  })
  if (values.peers.split(',').includes('baseline') && !values.baseline)
    throw new Error('The peer baseline needs --baseline DIR.')
  return {
    ...values,
    sections: among('section', positionals, sections),
    workloads: among('workload', values.workloads.split(','), Object.keys(WORKLOADS)),
    peers: among('peer', values.peers.split(','), Object.keys(PEERS)),
    rounds: positive('rounds', values.rounds),
    attempts: positive('attempts', values.attempts),
    seconds: positive('seconds', values.seconds, Number.isFinite),
    warmup: positive('warmup', values.warmup, Number.isFinite),
    workers: values.workers === undefined ? undefined : positive('workers', values.workers),
    capacity: values.capacity.split(',').map((given) => positive('capacity', given)),
    minutes: positive('minutes', values.minutes, Number.isFinite),
    entries: positive('entries', values.entries),
  }
}
