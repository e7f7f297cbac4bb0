/** A client that speaks frames itself, to send what no real one would. */
import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { connectTo } from '../../dist/esm/protocol/transport/sockets.js'
import { FrameReader } from '../../dist/esm/protocol/wire/frame-reader.js'
import { FrameWriter } from '../../dist/esm/protocol/wire/frame-writer.js'
import { FrameType, PROTOCOL_VERSION } from '../../dist/esm/protocol/wire/frames.js'
import { OPERATION_NAMES, OPERATIONS } from '../../dist/esm/protocol/operations.js'

export { FrameType, OPERATION_NAMES }

export function frame(type, id, handle, item) {
  const writer = new FrameWriter()
  writer.write(type, id, handle, item)
  return writer.take()
}

export const request = (op, id, ...args) =>
  frame(FrameType.request + OPERATIONS[op].code, id, 1, args)

export const greeting = (namespace = 'default') =>
  Buffer.concat([
    frame(FrameType.hello, 0, 0, { version: PROTOCOL_VERSION }),
    frame(FrameType.open, 0, 1, [namespace, {}]),
  ])

export function framesIn(chunks) {
  const reader = new FrameReader()
  const frames = []
  for (const chunk of chunks) {
    reader.push(chunk)
    while (reader.next()) frames.push({ ...reader })
  }
  return frames
}

/** To the one owner in the stage's own runtime directory. It reads nothing until told to. */
export async function rawSocket(stage) {
  const file = readdirSync(stage.runtime).find((name) => name.endsWith('.sock'))
  return connectTo(join(stage.runtime, file))
}
