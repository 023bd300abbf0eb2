import type { Reporter } from 'vitest/node';

/** Names every skipped test, so that a run on PGlite cannot pass for a full one. */
export const skippedReporter: Reporter = {
  onTestRunEnd(modules) {
    const skipped = modules.flatMap((module) => [...module.children.allTests('skipped')]);
    if (skipped.length > 0) console.log(['Skipped here:', ...skipped.map((test) => `  ${test.fullName}`)].join('\n'));
  },
};
