import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'
import { noImportCircles } from './scripts/lint/no-import-circles.js'

/** Lets `folder` and its subfolders import, from the rest of src, only the paths that start with one of `allowed`. */
function boundary(folder, allowed) {
  const message = `src/${folder} may import: ${allowed.join(', ') || 'nothing of ours'}.`
  return ['*', '*/*'].map((files, depth) => {
    const toSrc = '\\.\\./'.repeat(depth + 1)
    const regex = allowed.length > 0 ? `^${toSrc}(?!${allowed.join('|')})` : `^${toSrc}`
    return {
      files: [`src/${folder}/${files}`],
      rules: { 'no-restricted-imports': ['error', { patterns: [{ regex, message }] }] },
    }
  })
}

const BASE = ['common/', 'protocol/', 'values/']
/** Features reach the client through one door. */
const FEATURE = [...BASE, 'worker/internal']

export default defineConfig(
  { ignores: ['dist', 'test/fixtures', 'test/hosts/packages/*/built'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  {
    files: ['src/**/*.{ts,cts}'],
    plugins: { local: { rules: { 'no-import-circles': noImportCircles } } },
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: {
      parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname },
    },
    rules: {
      'local/no-import-circles': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/consistent-type-imports': ['error', { fixStyle: 'inline-type-imports' }],
      // What a user's function throws is passed on as it is, Error or not.
      '@typescript-eslint/prefer-promise-reject-errors': 'off',
      // `async` turns a bad argument into a rejection, whether or not the body awaits.
      '@typescript-eslint/require-await': 'off',
    },
  },
  { files: ['src/**/*.cts'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  boundary('common', []),
  boundary('protocol', ['common/']),
  boundary('values', ['common/', 'protocol/']),
  boundary('files', BASE),
  boundary('primary', ['common/', 'protocol/', 'files/']),
  boundary('worker', BASE),
  boundary('daemon', [...BASE, 'primary/']),
  boundary('wiring', [...BASE, 'files/', 'primary/', 'worker/', 'daemon/']),
  boundary('layers', FEATURE),
  boundary('redis', [...FEATURE, 'files/', 'layers/']),
  boundary('compat', [...FEATURE, 'wiring/']),
  boundary('adapters', [...FEATURE, 'wiring/', 'shared-cache']),
  boundary('next', [...FEATURE, 'wiring/', 'adapters/']),
  boundary('cli', [...FEATURE, 'files/', 'wiring/', 'primary/', 'daemon/']),
)
