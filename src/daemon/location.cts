// CommonJS in both builds, so that both can say where they are. An ESM bundle has no __dirname.
export const here: string | undefined = typeof __dirname === 'string' ? __dirname : undefined
