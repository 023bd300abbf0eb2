import { availableParallelism } from 'node:os';
import { defineConfig, type TestProjectConfiguration } from 'vitest/config';
import { skippedReporter } from './test/support/skipped-reporter.js';

const globalSetup = 'test/support/global-setup.ts';

const project = (name: string, options: object): TestProjectConfiguration => ({
  test: {
    name,
    include: [`test/${name}/**/*.test.ts`],
    // Loading the library again for each file would take longer than most files' tests.
    isolate: false,
    // Tests make much short-lived garbage.
    execArgv: ['--max-semi-space-size=64'],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    ...options,
  },
});

export default defineConfig({
  test: {
    projects: [
      project('unit', {}),
      project('db', { globalSetup }),
      project('scale', { globalSetup }),
      // Some of these replace modules.
      project('system', { globalSetup, isolate: true }),
    ],
    reporters: ['default', skippedReporter],
    // One more than the cores, because tests often wait for a lock or a timeout.
    maxWorkers: Math.min(availableParallelism() + 1, 6),
  },
});
