/**
 * A program that starts the daemon and exits. PM2 ends an application's whole process tree,
 * detached children too; once this process has gone, the daemon is no longer in that tree.
 */
import { spawn } from 'node:child_process'
import { openLog } from './log.js'
import { type Order, reportOf } from './order.js'
import { sendReport } from './report.js'

declare const ORDER: Order

// The name is only for `ps` to show. As JSON, it suits a command line whatever characters it has.
const name = JSON.stringify(ORDER.options.name.slice(0, 100))

spawn(process.execPath, ['--no-warnings', process.argv[1], 'hivecache-daemon', name], {
  detached: true,
  // The daemon inherits the pipe to the starter, for its report. What V8 prints when it crashes goes to
  // the log.
  stdio: ['ignore', 'inherit', openLog(ORDER.address) ?? 'inherit'],
  windowsHide: true,
})
  .on('error', (error) => sendReport(reportOf(error)))
  .unref()
