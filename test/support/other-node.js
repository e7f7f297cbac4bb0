/** Options for a process on the Node that OTHER_NODE names, such as one of another major version. */
export function onOtherNode(test) {
  if (!process.env.OTHER_NODE) test.skip()
  return { prefix: ['sh', '-c', 'shift; exec "$OTHER_NODE" "$@"', 'sh'] }
}
