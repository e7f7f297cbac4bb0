import { show } from '../common/errors.js'

/** One step from an object to a child: a field's name, an array's index, or how to reach an item of a Map or a Set. */
export type Step =
  string | number | { key: unknown; in: 'map' } | { index: number; in: 'keys' | 'items' }

const MAX_STEPS = 12

/** Spells a path as code would, such as `order.items[2].price`. */
export function spellPlace(path: readonly Step[]): string {
  if (path.length === 0) return 'the value itself'
  const steps = path.slice(0, MAX_STEPS).map(spellStep).join('').replace(/^\./, '')
  return `${/^\[/.test(steps) ? 'value' : ''}${steps}${path.length > MAX_STEPS ? '…' : ''}`
}

function spellStep(step: Step): string {
  if (typeof step === 'number') return `[${step}]`
  if (typeof step !== 'string') {
    return step.in === 'map' ? `.get(${show(step.key)})` : `.${step.in}[${step.index}]`
  }
  if (/^[A-Za-z_$][\w$]{0,79}$/.test(step)) return `.${step}`
  return /^\d{1,10}$/.test(step) ? `[${step}]` : `[${show(step)}]`
}
