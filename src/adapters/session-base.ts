/**
 * The class that `SessionStore` extends. express-session needs its own `Store`, and @fastify/session
 * needs none, so neither the code nor the types may depend on express-session's being installed.
 */
/* eslint-disable @typescript-eslint/ban-ts-comment, @typescript-eslint/consistent-type-imports, @typescript-eslint/no-explicit-any --
   The directives below are doc comments on type aliases, because only those reach the declaration file. */
import { EventEmitter } from 'node:events'
import { invalidOption } from '../common/validate.js'
import { loadExpressSession } from './load-express-session.cjs'

/** @ts-ignore This is `any` where express-session's types are not installed. */
type ExpressStore = typeof import('express-session').Store
/** @ts-ignore This is `any` where express-session's types are not installed. */
type ExpressData = import('express-session').SessionData

type IfInstalled<T, Otherwise> = [unknown] extends [T] ? Otherwise : T

export type SessionData = IfInstalled<ExpressData, any>

class StandaloneStore extends EventEmitter {
  /** Only express-session calls this, so the application has that package where this one cannot see it. */
  createSession(): never {
    throw invalidOption(
      'SessionStore could not load express-session. Install it where hivecache can require it.',
    )
  }
}

const installed = loadExpressSession() as { Store: unknown } | undefined

export const BaseStore = (installed?.Store ?? StandaloneStore) as IfInstalled<
  ExpressStore,
  typeof EventEmitter
>
