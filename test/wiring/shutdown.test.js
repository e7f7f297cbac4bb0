import { readFileSync } from 'node:fs'
import { expect } from 'chai'
import { useStage } from '../support/stage.js'

describe('a signal writes the snapshot, and still ends the process:', () => {
  const stage = useStage()

  async function check(signal, options, listen = () => {}) {
    const snapshot = stage.file('snapshot')
    const owner = await stage.process({ prefix: ['sh', '-c', 'ulimit -c 0 && exec "$@"', 'sh'] })
    await owner.run((s, options) => s.serve(options).then(() => {}), { snapshot, ...options })
    await owner.run(listen, signal)
    await (await owner.cache(options)).set('k', 'kept')
    owner.signal(signal)
    expect((await owner.child.done).signal).to.equal(signal)
    expect(readFileSync(snapshot, 'utf8')).to.include('"value":"kept"')
  }

  for (const signal of ['SIGHUP', 'SIGQUIT', 'SIGUSR2']) it(signal, () => check(signal))

  it('SIGHUP in a daemon', () => check('SIGHUP', { name: 'test' }))

  it('one that a listener raises again at once', () =>
    check('SIGUSR2', {}, (s, signal) => {
      process.once(signal, () => process.kill(process.pid, signal))
    }))

  it('one that a listener raises again as the last work of the process', () =>
    check('SIGUSR2', {}, (s, signal) => {
      process.once(signal, () => {
        s.control.unref()
        setImmediate(() => process.kill(process.pid, signal))
      })
    }))
})
