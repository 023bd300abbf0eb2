import { raw, type Sql, sql } from './sql.js';

// Advisory locks take two ints. The first is "pgra" in ASCII plus the kind of lock, to stay clear of the app's own.
const base = 1885827681;

/** The first migration takes the same lock, for the drizzle-kit route. */
export const migrationLock: Sql = raw(`${base}, 0`);

/** Writers share it. Whatever changes a collection as a whole takes it alone. */
export const collectionLock = (name: string): Sql => sql`${raw(String(base + 1))}, hashtext(${name})`;

/** One for the database: Postgres runs one concurrent build on a table at a time, and two would deadlock. */
export const indexLock: Sql = raw(`${base + 2}, 0`);
