/**
 * Recognises the folders that deploy tools make for each release. A folder that is wrongly taken for a
 * release joins two apps' caches, and one that is missed only costs a cold start. So a name that looks
 * like a version is never enough: `api/v1` and `api/v2` may be two apps.
 */
import { lstatSync, realpathSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'

/** The names of a link to the release that is in use. */
const LINKS = ['current', 'live', 'latest', 'active']
/** The names of a folder that may hold one app's releases. */
const HOLDER = /^_?(release|version|deploy|deployment|build|revision|rev)s?$/i
/** One part of a release's id: a number, a time, a commit, a pre-release or a slot. */
const ID_PART = /^([rv]?\d+|\d+t\d+z?|(?=.*\d)[\da-f]{7,64}|(rc|alpha|beta)\d*|blue|green)$/i

/** Returns the path without the parts that name a release: `/shop/releases/7/dist` gives `/shop/dist`. */
export function withoutRelease(folder: string): string {
  const [parent, name] = [dirname(folder), basename(folder)]
  if (parent === folder) return folder
  const above = dirname(parent)
  if (name === 'current' || (LINKS.includes(name) && targetOf(folder)))
    return withoutRelease(parent)

  const stem = stemOf(name)
  if (HOLDER.test(basename(parent))) {
    // shop/current -> shop/releases/anything
    if (linksInto(parent, above, LINKS).length > 0) return withoutRelease(above)
    // shop/releases/7, or releases/shop-7
    if (stem !== name && basename(parent) === 'releases') return join(withoutRelease(above), stem)
  }
  if (stem === name) return join(withoutRelease(parent), name)
  // releases/shop/7
  if (stem === '' && basename(above) === 'releases') return withoutRelease(parent)
  // shop/current -> shop/7, or shop -> shop-7
  const targets = linksInto(parent, parent, stem ? [...LINKS, stem] : LINKS)
  const isRelease = targets.some((target) => target !== stem && stemOf(target) === stem)
  return join(withoutRelease(parent), isRelease ? stem : name)
}

/** The name without the id at its end: `shop-1.2.0` gives `shop`, and `20240131` gives nothing. */
function stemOf(name: string): string {
  const parts = name.split(/(?=[._+-])/)
  while (parts.length > 0 && ID_PART.test(parts.at(-1)!.replace(/^[._+-]/, ''))) parts.pop()
  return parts.join('')
}

/** The names of the entries of `folder` to which the links of those names in `from` lead. */
function linksInto(folder: string, from: string, links: string[]): string[] {
  return links.flatMap((link) => {
    const target = targetOf(join(from, link))
    return target && dirname(target) === realPath(folder) ? basename(target) : []
  })
}

function targetOf(link: string): string | undefined {
  try {
    return lstatSync(link, { throwIfNoEntry: false })?.isSymbolicLink() ? realPath(link) : undefined
  } catch {
    return undefined
  }
}

function realPath(path: string): string | undefined {
  try {
    return realpathSync(path)
  } catch {
    return undefined
  }
}
