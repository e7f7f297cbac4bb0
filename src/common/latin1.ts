/**
 * The Buffer methods that `toString` and `write` call for an encoding, after checking their arguments and
 * looking up the encoding by name. For a short key those steps cost more than the copy, so this file
 * skips them. The caller must check the bounds.
 */
interface Latin1 {
  latin1Slice(from: number, to: number): string
  ucs2Slice(from: number, to: number): string
  latin1Write(text: string, at: number, length: number): number
}

export function readLatin1(bytes: Buffer, from: number, to: number): string {
  return (bytes as unknown as Latin1).latin1Slice(from, to)
}

export function readUtf16(bytes: Buffer, from: number, to: number): string {
  return (bytes as unknown as Latin1).ucs2Slice(from, to)
}

export function writeLatin1(bytes: Buffer, text: string, at: number): void {
  ;(bytes as unknown as Latin1).latin1Write(text, at, text.length)
}
