import { defineConfig } from 'drizzle-kit';

export default defineConfig({
  dialect: 'postgresql',
  schema: 'src/schema.ts',
  out: 'drizzle',
  // Keeps `drizzle-kit push` away from pg-rag's schema.
  schemaFilter: ['public'],
  dbCredentials: { url: process.env.DATABASE_URL! },
});
