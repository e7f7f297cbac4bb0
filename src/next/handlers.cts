// Picks the handlers for the runtime. Next replaces NEXT_RUNTIME as it bundles, and drops the other branch.

interface Handlers {
  PageHandler: new (context: object) => object
  functionHandler: object
}

let handlers: Handlers
if (process.env.NEXT_RUNTIME === 'edge') {
  handlers = require('./edge.js') as Handlers
} else {
  try {
    // The core hides this name from bundlers. Here it is a literal, so that Next copies koffi into
    // standalone output.
    if (process.platform === 'linux') require('koffi')
  } catch {
    // Without koffi, reads go through the socket.
  }
  handlers = {
    PageHandler: (require('./page-handler.js') as Handlers).PageHandler,
    functionHandler: (require('./function-handler.js') as Handlers).functionHandler,
  }
}

export = handlers
