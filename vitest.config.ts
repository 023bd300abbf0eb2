import { defineConfig } from 'vitest/config';
import { skippedReporter } from './test/support/skipped-reporter.js';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/system/apps', '**/node_modules'],
    globalSetup: 'test/support/global-setup.ts',
    reporters: ['default', skippedReporter],
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
