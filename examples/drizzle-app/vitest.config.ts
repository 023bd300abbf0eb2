export default { test: { hookTimeout: 180_000, testTimeout: 30_000 } };
