import { join } from 'node:path'
import { expect } from 'chai'
import ts from 'typescript'
import { compile } from './support/compile.js'
import { ROOT, useStage } from './support/stage.js'

const IMPORTS = `
  import { serve, SharedCache } from 'hivecache'
  import { LayeredCache } from 'hivecache/layers'`

const USES = `${IMPORTS}
  import { KeyvStore } from 'hivecache/keyv'
  interface User { name: string }
  declare const id: string
  declare function find(id: string): Promise<User>
  declare function maybe(id: string): Promise<User | undefined>
  const users = new SharedCache<User>()
  const layered = new LayeredCache<User>([users])

  const loaded: User[] = [
    await users.getOrSet(id, find),
    await users.getOrSet(id, (key) => find(key)),
    await users.forceFetch(id, (key) => find(key)),
    await new SharedCache().getOrSet(id, find),
    await layered.getOrSet(id, (key) => find(key)),
  ]
  new KeyvStore(new SharedCache())
  // @ts-expect-error: a rejecting cache must say so in its options.
  new SharedCache<User, 'reject'>()
  await users.fetch(id, (key) => find(key))
  await users.fetch<{ n: number }>(id, (key, old, { context }) => find(context.n.toFixed()))
  // @ts-expect-error: the loader may give undefined.
  const sure: User = await users.getOrSet(id, maybe)
  // @ts-expect-error: the loader does not give a User.
  await users.getOrSet(id, () => 7)
  // @ts-expect-error: the loader does not take a number.
  await users.getOrSet(7, find)`

describe('the types', () => {
  const stage = useStage()

  it('follow the key and the loader, need no esnext lib, and correct SharedCache<Key, Value>', function () {
    this.timeout(120_000)
    const habit = `${IMPORTS}\nnew SharedCache<string, { name: string }>()`
    const files = new Map([
      [join(ROOT, 'uses.ts'), USES],
      [join(ROOT, 'habit.ts'), habit],
    ])
    const problems = compile(files, { lib: ['lib.es2022.d.ts'], skipLibCheck: false })
    expect(problems.match(/^\S+(?=\(\d)/gm), problems).to.eql(['habit.ts'])
    expect(problems).to.include('Write SharedCache<Value>, not SharedCache<Key, Value>')
  })

  it('let await using close whatever can be closed', async () => {
    const program = async (s, body) => {
      const paths = ['layers', 'keyv', 'express-session', 'express-rate-limit']
      const modules = await Promise.all(paths.map((path) => s.import(`hivecache/${path}`)))
      return new Function(`${body}; return run`)()(Object.assign({}, s, ...modules))
    }
    const source = `async function run(s) {
      const calls = []
      {
        await using server = await s.serve({ name: 'scoped' })
        await using cache = new s.SharedCache()
        await using layered = new s.LayeredCache([new Map()])
        await using keyv = new s.KeyvStore()
        await using sessions = new s.SessionStore()
        await using limits = new s.RateLimitStore()
        limits.init({ windowMs: 1000 })
        // These two stores reopen at their next call, as their hosts' own do.
        keyv.disconnect = async () => void calls.push(async () => 'disconnected')
        limits.shutdown = async () => void calls.push(async () => 'shut down')
        calls.push(
          () => cache.get('k'),
          () => layered.get('k'),
          () => new Promise((resolve, reject) => sessions.get('k', (e) => (e ? reject(e) : resolve()))),
        )
        for (const call of calls) await call()
      }
      // The name is free only if the first server has closed.
      await using next = await s.serve({ name: 'scoped' })
      return await Promise.all(calls.map((call) => call().catch((error) => error.code)))
    }`
    const body = ts.transpile(source, { target: ts.ScriptTarget.ES2022 })
    const codes = await (await stage.process()).run(program, body)
    expect(codes).to.eql([...Array(3).fill('ERR_CACHE_CLOSED'), 'shut down', 'disconnected'])
  })
})
