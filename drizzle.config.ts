// Shipped with the package: `drizzle-kit migrate --config node_modules/pg-rag/drizzle.config.ts`.
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { npmVersion } from 'drizzle-orm/version';

// drizzle-kit resolves paths against the working folder, which is the app's and not this package's.
const inPackage = (path: string) => relative('.', join(dirname(fileURLToPath(import.meta.url)), path));

export default {
  dialect: 'postgresql',
  schema: inPackage('src/store/schema.ts'),
  // Each major version of Drizzle refuses the other's folder. The build makes the second from the first.
  out: inPackage(npmVersion.startsWith('0.') ? 'migrations' : 'dist/migrations'),
  // A ledger of its own: on a shared one, either side would skip the other's older migrations.
  migrations: { schema: 'rag', table: 'migrations' },
  // Keeps `drizzle-kit push` and `pull` with this config away from the app's tables.
  schemaFilter: ['rag'],
  dbCredentials: { url: process.env.DATABASE_URL },
};
