/**
 * Calls between the benchmark's processes. A task is a function that a module exports; it is called
 * with its process's context and then the arguments, which like the result must survive JSON.
 */

/** The calling side: `run(moduleUrl, name, ...args)` runs a task in `child`. */
export function remote(child) {
  const pending = new Map()
  let lastId = 0
  const expect = (id) => new Promise((resolve, reject) => pending.set(id, { resolve, reject }))

  child.on('message', ({ answers, result, error }) => {
    if (answers === undefined) return
    const { resolve, reject } = pending.get(answers)
    pending.delete(answers)
    if (error === undefined) resolve(result)
    else reject(new Error(error))
  })
  child.on('exit', (code, signal) => {
    const error = new Error(`Process ${child.pid} ended early (${signal ?? `exit code ${code}`}).`)
    for (const { reject } of pending.values()) reject(error)
  })

  // A message sent before the child listens is lost.
  const ready = expect(0)
  return {
    async run(module, task, ...args) {
      await ready
      const id = ++lastId
      child.send({ asks: id, module, task, args })
      return expect(id)
    },
  }
}

/** The called side. */
export function answerTasks(context) {
  const modules = new Map()
  process.on('message', (message) => {
    if (message.asks !== undefined) void answer(message)
  })
  process.send({ answers: 0 })

  async function answer({ asks, module, task, args }) {
    try {
      if (!modules.has(module)) modules.set(module, await import(module))
      process.send({ answers: asks, result: await modules.get(module)[task](context, ...args) })
    } catch (error) {
      process.send({ answers: asks, error: error.message })
    }
  }
}
