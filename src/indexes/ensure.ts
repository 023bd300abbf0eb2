import { sleep } from '../abort.js';
import { revise } from '../db/catalog.js';
import { indexLock } from '../db/locks.js';
import { requireEmbedder, resolve, type Scope } from '../db/scope.js';
import { identifier, jsonb, raw, sql } from '../db/sql.js';
import { execute, withConnection } from '../db/transaction.js';
import { indexDefinition, type VectorIndex } from '../db/vector-index.js';

/** Builds an HNSW index, concurrently, unless the space has one. */
export async function ensureIndex(scope: Scope): Promise<void> {
  requireEmbedder(scope, 'A vector index');
  const target = await resolve(scope);
  if (!target?.space || target.space.index) return;
  const { collection, space } = target;
  await withConnection(scope.driver, undefined, async (connection) => {
    while (!(await execute(connection, sql`select pg_try_advisory_lock(${indexLock}) as locked`))[0]!.locked)
      await sleep(100);
    try {
      const started = Date.now();
      const shape = { type: 'hnsw', quantization: null, m: 16, efConstruction: 64, lists: null } as const;
      const name = `embeddings_${space.id}_1`;
      const concurrently = raw(connection.inTransaction ? '' : 'concurrently');
      await execute(
        connection,
        sql`create index ${concurrently} if not exists ${identifier(name)} ${indexDefinition(collection, space, shape)}`,
      );
      const [count] = await execute<{ rows: number }>(
        connection,
        sql`select count(*)::float8 as rows from rag.embeddings where space_id = ${space.id}`,
      );
      const index: VectorIndex = {
        ...shape,
        name,
        rows: count!.rows,
        efSearch: 100,
        probes: null,
        rescore: null,
        builtAt: new Date().toISOString(),
        buildMs: Date.now() - started,
      };
      await execute(connection, sql`update rag.spaces set index = ${jsonb(index)} where id = ${space.id}`);
      await revise({ query: (statement) => execute(connection, statement) }, collection.id);
    } finally {
      await execute(connection, sql`select pg_advisory_unlock(${indexLock})`);
    }
  });
}
