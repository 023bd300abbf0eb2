import { defineConfig } from 'vitest/config';
import { skippedReporter } from './test/support/skipped-reporter.js';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/apps', '**/node_modules'],
    globalSetup: 'test/support/global-setup.ts',
    reporters: ['default', skippedReporter],
    // Many tests wait for a server or a timeout, so one more worker than two cores still helps.
    maxWorkers: 3,
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
