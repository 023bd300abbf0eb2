// The example apps, on the packed library. They install their own packages, so `npm test` leaves them out.
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/system/apps/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    fileParallelism: false,
    testTimeout: 180_000,
    hookTimeout: 400_000,
  },
});
