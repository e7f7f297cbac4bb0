// A span for each call of a cache in this process. Import this file once, after the SDK has started.
import { subscribe } from 'node:diagnostics_channel'
import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api'

const tracer = trace.getTracer('hivecache')

// The message comes when the call has settled, in the caller's context, so the caller's span is the parent.
subscribe('hivecache:operation', ({ namespace, operation, duration, result, error }) => {
  const endTime = Date.now()
  const span = tracer.startSpan(`${operation} ${namespace}`, {
    kind: SpanKind.CLIENT,
    startTime: endTime - duration,
    // Keys and values are left out, because they may hold personal data.
    attributes: {
      'db.system.name': 'hivecache',
      'db.namespace': namespace,
      'db.operation.name': operation,
    },
  })
  if (error !== undefined) {
    span.recordException(error)
    span.setStatus({ code: SpanStatusCode.ERROR })
  } else if (operation === 'get') {
    span.setAttribute('cache.hit', result !== undefined)
  }
  span.end(endTime)
})
