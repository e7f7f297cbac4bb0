/** The program of a daemon that a client started. scripts/bundle.js makes it self-contained. */
import { discard } from '../primary/server/election.js'
import { preloadKoffi } from './inherited.js'
import type { Order } from './order.js'
import { sendReport } from './report.js'
import { runDaemon } from './run.js'

declare const ORDER: Order

// The program's file was written for this start alone.
discard(process.argv[1])
preloadKoffi()
void runDaemon(ORDER.options, sendReport)
