// The entry point of the primary and of its workers.
import { answerTasks } from './remote.js'

process.on('disconnect', () => process.exit())
answerTasks({})
