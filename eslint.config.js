import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'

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

export default defineConfig(
  { ignores: ['dist', 'test/fixtures'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  {
    files: ['src/**/*.{ts,cts}'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: {
      parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname },
    },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/consistent-type-imports': ['error', { fixStyle: 'inline-type-imports' }],
      // What a user's function throws is passed on as it is, Error or not.
      '@typescript-eslint/prefer-promise-reject-errors': 'off',
      // `async` turns a bad argument into a rejection, whether or not the body awaits.
      '@typescript-eslint/require-await': 'off',
    },
  },
  { files: ['src/**/*.cts'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  boundary('protocol', []),
  boundary('primary', ['protocol/']),
  boundary('daemon', ['protocol/', 'primary/']),
  boundary('worker', ['protocol/']),
  boundary('wiring', ['protocol/', 'primary/', 'worker/', 'daemon/']),
  boundary('layers', ['protocol/', 'worker/']),
  boundary('redis', ['protocol/', 'worker/', 'layers/']),
  boundary('compat', ['protocol/', 'worker/', 'wiring/']),
  boundary('adapters', ['protocol/', 'worker/', 'wiring/', 'shared-cache']),
  boundary('cli', ['protocol/', 'worker/', 'wiring/', 'primary/']),
)
