// Installs what some system tests need and the root install leaves out. Those tests are skipped until then.
import { execSync } from 'node:child_process';

const folders = ['test/system/local-models', 'test/system/platforms', 'examples/drizzle-app', 'examples/nextjs'];
// ONNX Runtime would download its GPU libraries.
const env = { ...process.env, ONNXRUNTIME_NODE_INSTALL: 'skip' };
// One at a time, because installing an example builds the library.
for (const cwd of folders) execSync('npm ci --no-audit --no-fund', { cwd, env, stdio: 'inherit' });
