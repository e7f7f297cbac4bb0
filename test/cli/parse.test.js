import { expect } from 'chai'
import { Failure } from '../../dist/esm/cli/command.js'
import * as entries from '../../dist/esm/cli/entries.js'
import { parseCommandLine } from '../../dist/esm/cli/parse.js'
import * as daemons from '../../dist/esm/cli/serve.js'

const COMMANDS = new Map(Object.entries({ ...entries, ...daemons }))
const parse = (line) => parseCommandLine(line.split(' '), COMMANDS)

describe('the command line', () => {
  // prettier-ignore
  const MISTAKES = {
    'gte k': 'There is no command "gte". Did you mean get?',
    'delete k': 'Did you mean del?',
    'FLUSHALL': 'Did you mean clear --all?',
    'frobnicate': 'Use one of: ',
    'set k v --tll 60': 'set has no flag --tll. Did you mean --ttl?',
    '--tll=60 set k v': 'set has no flag --tll. Did you mean --ttl?',
    'set k v -ttl 60': 'set has no flag -ttl. Did you mean --ttl?',
    'set k v --ex 60': 'Did you mean --ttl?',
    'get k --tll 60': 'get has no flag --tll. See hivecache get --help.',
    'keys --count 5': 'Did you mean --limit?',
    'serve --maxSize 1mb': 'Did you mean --max-size?',
    '--verison': 'hivecache has no flag --verison. Did you mean --version?',
    'set k -5': 'Put -- before',
    'keys -name app': 'Did you mean --name?',
    'keys a*': 'Use hivecache keys --prefix a. Usage',
    'keys *': 'Use hivecache keys. Usage',
    'keys *:7': 'through grep',
    'keys users': 'Did you mean --prefix users or -n users?',
    'clear a*': 'Use hivecache del --prefix a.',
    'clear users': 'Did you mean --namespace users',
    'stop app': 'Did you mean --name app?',
    'set k v EX 60': 'Use --ttl 60s.',
    'set k v 60': '--ttl 60s or --ttl 60ms',
    'set k two words': 'Quote a value',
  }

  it('says what to type in place of a mistake', () => {
    for (const [line, advice] of Object.entries(MISTAKES)) {
      expect(() => parse(line), line)
        .to.throw(Failure, advice)
        .with.property('kind', 'usage')
    }
  })

  it('remarks on a time with no unit that may be meant as seconds', () => {
    expect(parse('serve --ttl 3600 --idle 60')).to.deep.include({
      flags: Object.assign(Object.create(null), { ttl: 3600, idle: 60 }),
      hints: [
        '--ttl 3600 is 3s600ms. For seconds, write --ttl 3600s.',
        '--idle 60 is 60ms. For seconds, write --idle 60s.',
      ],
    })
    for (const flag of ['--ttl 60ms', '--ttl 0', '--timeout 5000']) {
      expect(parse(`set k v ${flag}`).hints, flag).to.eql([])
    }
  })
})
