/**
 * A program that starts the daemon and exits. PM2 ends an application's whole process tree,
 * detached children too; once this process has gone, the daemon is no longer in that tree.
 */
import { spawn } from 'node:child_process'
import { dirname, join } from 'node:path'
import { daemonAddress } from '../protocol/transport/address.js'
import { openLog } from './log.js'

const [, self, name] = process.argv
// What V8 prints when it runs out of memory goes to the log too.
const log = openLog(daemonAddress(JSON.parse(name) as string)) ?? 'ignore'

spawn(process.execPath, ['--no-warnings', join(dirname(self), 'hivecache-daemon.js'), name], {
  detached: true,
  stdio: ['ignore', 'ignore', log],
  windowsHide: true,
}).unref()
