import { PATIENT } from '../support/stage.js'
import batches from './batches.js'
import bounds from './bounds.js'
import classes from './classes.js'
import entries from './entries.js'
import events from './events.js'
import expiry from './expiry.js'
import fetch from './fetch.js'
import getOrSet from './get-or-set.js'
import input from './input.js'
import listings from './listings.js'
import settings from './settings.js'
import values from './values.js'

const GROUPS = {
  entries,
  values,
  classes,
  bounds,
  expiry,
  batches,
  listings,
  settings,
  input,
  events,
  fetch,
  getOrSet,
}

/** A case is given `open(options)`, for caches of its own namespace, and `advance(ms)`. */
export const CASES = new Map(
  Object.entries(GROUPS).flatMap(([group, cases]) =>
    Object.entries(cases).map(([title, run]) => [`${group}: ${title}`, run]),
  ),
)

export async function runCase(state, title, common) {
  const opened = []
  const open = (options) => {
    const cache = new state.SharedCache({ namespace: title, ...PATIENT, ...common, ...options })
    opened.push(cache)
    return cache
  }
  const warnings = async () => {
    await new Promise(setImmediate)
    return state.warnings.splice(0)
  }
  await warnings()
  try {
    await CASES.get(title)({ open, warnings, advance: (ms) => state.director('advance', ms) })
    const [unexpected] = await warnings()
    if (unexpected) throw new Error(`An unexpected warning: ${unexpected.message}`)
  } finally {
    await Promise.all(opened.map((cache) => cache.close()))
  }
}
