// This file is CommonJS in both builds, so that both can find their own directory through
// `__dirname`. In an ESM bundle there is no `__dirname`, and `here` is undefined.
export const here: string | undefined = typeof __dirname === 'string' ? __dirname : undefined
