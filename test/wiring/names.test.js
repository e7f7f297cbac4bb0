import { mkdirSync, symlinkSync } from 'node:fs'
import { dirname } from 'node:path'
import { expect } from 'chai'
import { withoutRelease } from '../../dist/esm/wiring/release-folders.js'
import { useStage } from '../support/stage.js'

describe("an app's identity", () => {
  const stage = useStage()

  /** Each row has two folders, whether they are one app, and a link to the second. */
  const LAYOUTS = [
    ['shop/releases/1/dist', 'shop/releases/2/dist', true],
    ['shop/releases/20240131T1200Z', 'shop/releases/2024-02-01-9fceb02', true],
    ['shop/current', 'shop/releases/v1.2.0-rc.1', true],
    ['shop/live', 'shop/releases/2', true, 'shop/live'],
    ['releases/shop-1.2.0', 'releases/shop-1.3.0', true],
    ['releases/shop/1', 'releases/shop/2', true],
    ['shop/builds/calm-otter', 'shop/builds/bold-heron', true, 'shop/current'],
    ['shop/9fceb02', 'shop/d670460', true, 'shop/current'],
    ['shop/blue', 'shop/green', true, 'shop/live'],
    ['shop-1.2.0', 'shop-1.3.0', true, 'shop'],
    ['shop/releases/1', 'blog/releases/1', false],
    ['shop/releases/1/api', 'shop/releases/1/admin', false],
    ['releases/shop', 'releases/blog', false],
    ['releases/shop-1', 'releases/blog-1', false],
    ['releases/shop/1', 'releases/blog/1', false],
    ['releases/2fa', 'releases/3d', false],
    ['api/v1', 'api/v2', false],
    ['builds/1', 'builds/2', false],
    ['tenants/1', 'tenants/2', false, 'acme'],
    ['shop', 'blog', false, 'current'],
    ['site-1', 'site-2', false],
  ]
  for (const [a, b, isOne, link] of LAYOUTS) {
    it(`${a} and ${b}${link ? `, with the link ${link},` : ''} are ${isOne ? 'one app' : 'two'}`, () => {
      mkdirSync(stage.file(b), { recursive: true })
      if (link) symlinkSync(stage.file(b), stage.file(link))
      expect(withoutRelease(stage.file(a)) === withoutRelease(stage.file(b))).to.equal(isOne)
    })
  }

  it('depends on folders only where PM2 chose the name', async () => {
    // A process works out its app once.
    const nameOf = async (name, pm_exec_path, pm_cwd, env = {}, entry = '/none/job.js') =>
      (await stage.process()).run(
        async (s, env, entry) => {
          Object.assign(process.env, env)
          process.argv[1] = entry
          const { pm2App } = await s.import('../../dist/esm/wiring/pm2-app.js')
          return pm2App().identity.join()
        },
        {
          pm_id: '0',
          name,
          pm_exec_path,
          pm_cwd,
          npm_lifecycle_script: '',
          PATH: dirname(process.execPath),
          ...env,
        },
        entry,
      )
    const apart = {
      'scripts started from one folder': (app) => nameOf('index', `/${app}/index.js`, '/'),
      'one script started in two folders': (app) => nameOf('index', '/opt/index.js', `/${app}`),
      'npm --prefix': (app) =>
        nameOf('npm', '/bin/npm', '/', { npm_package_json: `/${app}/package.json` }),
      'node as the script': (app) => nameOf('node', '/bin/node', '/', {}, `/${app}/index.js`),
      'a folder as the script': (app) => nameOf('.', `/${app}`, `/${app}`),
      'a command line': (app) => nameOf('node server', '/bin/bash', `/${app}`),
      'a command line with a path': (app) => nameOf('main', '/bin/sh', '/', {}, `/${app}/main.js`),
    }
    const named = {
      'a script': (app) => nameOf('api', `/${app}/index.js`, `/${app}`),
      npm: (app) => nameOf('api', '/bin/npm', `/${app}`),
      'two words': (app) => nameOf('My API', '/bin/bash', `/${app}`),
      "the name of npm's script": (app) =>
        nameOf(
          'api',
          '/bin/bash',
          `/${app}`,
          { npm_lifecycle_script: 'node api.js' },
          `/${app}/api.js`,
        ),
    }
    for (const [title, of] of Object.entries(apart))
      expect(await of('shop'), title).not.to.equal(await of('blog'))
    for (const [title, of] of Object.entries(named))
      expect(await of('shop'), title).to.equal(await of('blog'))
  })
})
