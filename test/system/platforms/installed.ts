import { existsSync } from 'node:fs';
import { join } from 'node:path';

export const platformModules = join(import.meta.dirname, 'node_modules');

/** False until `npm ci --prefix test/system/platforms` has been run. */
export const isInstalled = existsSync(platformModules);
